package tomlfile

import (
	"fmt"

	"github.com/pelletier/go-toml/v2/unstable"
)

// A lineIndex finds the line of each path, which the decoder does not tell.
type lineIndex struct {
	parser unstable.Parser
	lines  map[string]int
}

func indexLines(text []byte) map[string]int {
	x := lineIndex{lines: map[string]int{}}
	x.parser.Reset(text)
	table, counts := "", map[string]int{}
	for x.parser.NextExpression() {
		switch node := x.parser.Expression(); node.Kind {
		case unstable.Table:
			table, _ = x.key("", node)
		case unstable.ArrayTable:
			list, line := x.key("", node)
			table = Element(list, counts[list])
			counts[list]++
			x.lines[table] = line
		case unstable.KeyValue:
			x.pair(table, node)
		default:
		}
	}
	return x.lines
}

// key records each part of a dotted key, and returns the whole.
func (x *lineIndex) key(path string, node *unstable.Node) (whole string, line int) {
	for parts := node.Key(); parts.Next(); {
		path, line = join(path, string(parts.Node().Data)), x.line(parts.Node())
		if x.lines[path] == 0 {
			x.lines[path] = line
		}
	}
	return path, line
}

func (x *lineIndex) pair(table string, node *unstable.Node) {
	path, _ := x.key(table, node)
	x.value(path, node.Value())
}

func (x *lineIndex) value(path string, node *unstable.Node) {
	for i, children := 0, node.Children(); children.Next(); i++ {
		if child := children.Node(); child.Kind == unstable.KeyValue {
			x.pair(path, child)
		} else {
			x.lines[Element(path, i)] = x.line(child)
			x.value(Element(path, i), child)
		}
	}
}

func (x *lineIndex) line(node *unstable.Node) int {
	if node.Raw.Length == 0 {
		return 0
	}
	return x.parser.Shape(node.Raw).Start.Line
}

func join(table, key string) string {
	if table == "" {
		return key
	}
	return table + "." + key
}

// Element returns the path of one element of a list.
func Element(path string, i int) string { return fmt.Sprintf("%s[%d]", path, i) }

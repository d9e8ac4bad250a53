package xtr

import (
	"io/fs"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestTroubleshootingListsEveryProblemCodeAndDropReason(t *testing.T) {
	_, tables, _ := strings.Cut(read(t, "../docs/troubleshooting.md"), "## Problem codes")
	codes, reasons, _ := strings.Cut(tables, "## Drop reasons")
	for table, pattern := range map[string]*regexp.Regexp{
		codes:   regexp.MustCompile(`(?:\bCode: +|\bp\.add\(|report\(all, &[\w.]+, |\bcode[A-Z]\w* += )"([a-z-]+)"`),
		reasons: regexp.MustCompile(`\bdrop\w+ +(?:decent\.)?Reason = "([a-z-]+)"`),
	} {
		found := 0
		err := filepath.WalkDir("..", func(path string, _ fs.DirEntry, err error) error {
			if !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
				return err
			}
			for _, match := range pattern.FindAllStringSubmatch(read(t, path), -1) {
				if found++; !strings.Contains(table, "`"+match[1]+"`") {
					t.Errorf("%s, of %s, is missing", match[1], path)
				}
			}
			return err
		})
		if err != nil || found < 20 {
			t.Errorf("%v finds only %d in the source: %v", pattern, found, err)
		}
	}
}

package pull

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/lisp-decent/lisp-decent/decent"
	"github.com/lisp-decent/lisp-decent/decent/wire"
	"github.com/lisp-decent/lisp-decent/hashring"
)

// This file is the format of the zone's TXT records, which docs/protocol.md defines.

const (
	versionPrefix = "v=decent"
	version       = versionPrefix + "1"

	// MaxLookupLengths is how many ranges a zone can publish. With maxFormer, it
	// keeps the records within one DNS message.
	MaxLookupLengths = 256
	// maxFormer bounds the former schemes in use at one time.
	maxFormer   = 3
	maxHandover = 24 * time.Hour
)

var errUnpublished = errors.New("it has no TXT record that starts with " + version)

// parameters are what a zone publishes about itself.
type parameters struct {
	scheme   hashring.Scheme
	former   []hashring.Scheme
	handover time.Duration // 0 if it is not stated
}

func known(scheme hashring.Scheme) bool { return scheme.Modulus > 0 }

// LookupScheme returns the scheme that the zone of a suffix publishes.
func LookupScheme(ctx context.Context, dns decent.TextDNS, suffix string) (hashring.Scheme, error) {
	texts, _, err := dns.LookupTexts(ctx, suffix)
	if err != nil {
		return hashring.Scheme{}, err
	}
	p, err := parseParameters(texts)
	if err != nil {
		return hashring.Scheme{}, fmt.Errorf("%s: %w", suffix, err)
	}
	return p.scheme, nil
}

// texts returns a record for each scheme.
func (p parameters) texts() []string {
	texts := []string{version + " " + fieldsOf(p.scheme)}
	if p.handover > 0 {
		texts[0] += fmt.Sprintf(" handover=%d", p.handover/time.Second)
	}
	for _, scheme := range p.former {
		texts = append(texts, version+" role=former "+fieldsOf(scheme))
	}
	return texts
}

func fieldsOf(s hashring.Scheme) string {
	text := fmt.Sprintf("modulus=%d hash=%v", s.Modulus, s.Hash)
	if s.Mask > 0 {
		text += fmt.Sprintf(" hash-mask=%d", s.Mask)
	}
	var lengths []string
	for _, within := range slices.SortedFunc(maps.Keys(s.LookupLengths), wire.EID.Compare) {
		lengths = append(lengths, fmt.Sprintf("%v=%d", within, s.LookupLengths[within]))
	}
	if len(lengths) > 0 {
		text += " lookup-lengths=" + strings.Join(lengths, ",")
	}
	return text
}

// parseParameters reads a name's TXT records, in any order, among which may be others'.
func parseParameters(texts []string) (parameters, error) {
	var p parameters
	lack := errUnpublished
	for _, text := range slices.Sorted(slices.Values(texts)) {
		words := strings.Fields(strings.ToLower(text))
		if len(words) == 0 || !strings.HasPrefix(words[0], versionPrefix) {
			continue
		}
		if words[0] != version {
			lack = unknownVersion(words[0])
		} else if err := p.add(words[1:]); err != nil {
			return parameters{}, fmt.Errorf("its TXT record %.100q is wrong: %w", text, err)
		}
	}
	if !known(p.scheme) {
		return parameters{}, lack
	}
	return p, nil
}

func unknownVersion(word string) error {
	if strings.Count(word, "=") > 1 {
		return fmt.Errorf("the fields of its TXT record run together, %.100q; put the whole record in one pair of quotes", word)
	}
	return fmt.Errorf("its TXT record has the version %.100q, and this release reads only %q", word, version)
}

// add takes in one record.
func (p *parameters) add(words []string) error {
	fields := map[string][]string{}
	for _, word := range words {
		name, value, _ := strings.Cut(word, "=")
		fields[name] = append(fields[name], value)
	}
	role := strings.Join(fields["role"], " ")
	if role != "" && role != "former" {
		return nil // it is for a later release
	}
	var r parameters
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		if err := r.set(name, fields[name]); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	switch {
	case !known(r.scheme):
		return errors.New("it has no modulus")
	case role == "former" && len(p.former) == maxFormer:
		return fmt.Errorf("more than %d records have role=former", maxFormer)
	case role == "former":
		p.former = append(p.former, r.scheme)
	case known(p.scheme) && !p.scheme.Equal(r.scheme):
		return errors.New("another record contradicts it; remove the older one, or give it role=former")
	default:
		p.scheme, p.handover = r.scheme, max(p.handover, r.handover)
	}
	return nil
}

// set takes in the values of a field, unless it is unknown.
func (p *parameters) set(name string, values []string) (err error) {
	switch value := values[0]; name {
	case "modulus":
		p.scheme.Modulus, err = parseNumber(value, 1, hashring.MaxModulus)
	case "hash":
		p.scheme.Hash, err = hashring.ParseHash(value)
	case "hash-mask":
		p.scheme.Mask, err = parseNumber(value, 0, math.MaxInt32)
	case "lookup-lengths":
		p.scheme.LookupLengths, err = parseLookupLengths(value)
	case "handover":
		var seconds int
		seconds, err = parseNumber(value, 1, int(maxHandover/time.Second))
		p.handover = time.Duration(seconds) * time.Second
	default:
		return nil
	}
	if len(values) > 1 {
		return errors.New("it is given twice")
	}
	return err
}

func parseNumber(text string, low, high int) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil || n < low || n > high {
		return 0, fmt.Errorf("%.100q is not a number from %d to %d", text, low, high)
	}
	return n, nil
}

func parseLookupLengths(text string) (map[wire.EID]int, error) {
	lengths := map[wire.EID]int{}
	for pair := range strings.SplitSeq(text, ",") {
		prefix, length, _ := strings.Cut(pair, "=")
		within, err := wire.ParseEID(prefix)
		if err != nil || within.Kind() != wire.KindIP {
			return nil, fmt.Errorf("%.100q is not a unicast prefix and a length, such as 10.77.0.0/16=24", pair)
		}
		if _, twice := lengths[within]; twice {
			return nil, fmt.Errorf("%v is given twice", within)
		}
		if lengths[within], err = parseNumber(length, 0, within.Prefix().Addr().BitLen()); err != nil {
			return nil, err
		}
	}
	if len(lengths) > MaxLookupLengths {
		return nil, fmt.Errorf("there are more than %d", MaxLookupLengths)
	}
	return lengths, nil
}

package query

import (
	"bytes"
	"errors"
	"regexp"
	"strconv"
	"strings"
)

// maxDigits keeps the number in a host's name within a uint64.
const maxDigits = 18

var (
	hostPart  = regexp.MustCompile(`^(?:([-\w.]+)|\[([-\d,]+)\])`)
	hostRange = regexp.MustCompile(`^(\d{1,18})(?:-(\d{1,18}))?$`)

	errHostlist = errors.New("not a hostlist such as n1 or login1,n[2-9,12]")
)

// A Hostlist is a set of hosts, as Flux RFC 29 writes them. It is never expanded,
// so its size does not matter.
type Hostlist []hostPattern

// A hostPattern is a name's parts, each of which is text or a number.
type hostPattern []namePart

type namePart struct {
	text    string
	numbers []numberRange
}

// A numberRange has its numbers padded with zeros to a width.
type numberRange struct {
	low, high uint64
	width     int
}

// ParseHostlist reads a list such as login1,n[2-9,12]-ib.
func ParseHostlist(text string) (list Hostlist, err error) {
	for more := true; more; text, more = strings.CutPrefix(text, ",") {
		var pattern hostPattern
		for text = strings.TrimSpace(text); len(pattern) == 0 || text != "" && text[0] != ','; {
			found := hostPart.FindStringSubmatch(text)
			if found == nil {
				return nil, errHostlist
			}
			pattern, text = append(pattern, namePart{text: found[1]}), text[len(found[0]):]
			if found[2] != "" {
				if pattern[len(pattern)-1].numbers, err = parseRanges(found[2]); err != nil {
					return nil, err
				}
			}
		}
		list = append(list, pattern)
	}
	return list, nil
}

func parseRanges(text string) (ranges []numberRange, err error) {
	for item := range strings.SplitSeq(text, ",") {
		ends := hostRange.FindStringSubmatch(item)
		if ends == nil {
			return nil, errHostlist
		}
		r := numberRange{width: len(ends[1])}
		r.low, _ = strconv.ParseUint(ends[1], 10, 64)
		if r.high = r.low; ends[2] != "" {
			r.high, _ = strconv.ParseUint(ends[2], 10, 64)
		}
		if r.high < r.low {
			return nil, errors.New("the range " + item + " runs backwards")
		}
		ranges = append(ranges, r)
	}
	return ranges, nil
}

// Has reports whether the list names host, with or without its domain.
func (list Hostlist) Has(host []byte) bool {
	for _, pattern := range list {
		if pattern.matches(host) {
			return true
		}
	}
	return false
}

func (p hostPattern) matches(name []byte) bool {
	if len(p) == 0 {
		return len(name) == 0 || name[0] == '.'
	}
	if text := p[0].text; text != "" {
		if short, _, dotted := strings.Cut(text, "."); dotted && bytes.EqualFold(name, []byte(short)) {
			return true // only the list has the domain
		}
		return len(name) >= len(text) && bytes.EqualFold(name[:len(text)], []byte(text)) && p[1:].matches(name[len(text):])
	}
	var number uint64
	for digits := 1; digits <= min(len(name), maxDigits) && name[digits-1]-'0' <= 9; digits++ {
		number = number*10 + uint64(name[digits-1]-'0')
		for _, r := range p[0].numbers {
			padded := digits == r.width || digits > r.width && name[0] != '0'
			if padded && r.low <= number && number <= r.high {
				if p[1:].matches(name[digits:]) {
					return true
				}
				break
			}
		}
	}
	return false
}

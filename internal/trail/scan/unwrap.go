package scan

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
)

var (
	// label matches what pdsh, clush and `flux exec -l` put before a line.
	label = regexp.MustCompile(`^([-\w.,@\[\]]+:(\s+|$))+`)
	// prefix matches what grep, syslog or the like puts before an object, and the object's start.
	prefix = regexp.MustCompile(`^([^#{"\x00-\x08][^{\x00-\x08]*[:\s\x{feff}])\{ *"`)
	// banner matches the lines between which `clush -b` and dshbak name the nodes.
	banner  = regexp.MustCompile(`^-{15,16}$`)
	heading = regexp.MustCompile(`^TIME +(HOST +)?ID +OWNER `)

	byteOrderMark = []byte("\ufeff")
)

// A wrapper is a line of `imp-client audit --json`, or an answer from /v1/audit.
type wrapper struct {
	Records []json.RawMessage
	Runs    uint32
	Damage  []string
	More    *bool
	Error   string
}

// An unwrapper finds the records in lines that were printed, and perhaps saved.
type unwrapper struct {
	pending  wrapper         // what is left of the last one
	partial  map[string]bool // labels whose last page was not the trail's last
	indented []byte          // the start of an object that spans lines
	depth    int             // of the objects that are open in indented
	torn     bool            // indented was cut short, and that is yet to be said
	inHeader bool            // of HTTP
	inBanner bool
}

// read takes in a line. If that is a record it goes to o, and otherwise next
// gives the records in it.
func (u *unwrapper) read(line []byte, o *Outline) (found bool, err error) {
	if u.depth > 0 && line[0] == '{' && len(line) > len("{},") { // no indenting gives this, so the brace was a torn line
		u.depth, u.torn = 0, true
	}
	if o.skim(line) {
		u.inHeader, u.inBanner = false, false
		return true, nil
	}
	line = bytes.TrimPrefix(line, byteOrderMark)
	from := label.Find(line)
	text := line[len(from):]
	if found := prefix.FindSubmatch(text); found != nil {
		text = text[len(found[1]):]
	}
	if u.depth > 0 || string(line) == "{" {
		if text, from = u.gather(line), nil; text == nil {
			return false, nil
		}
	}
	text = bytes.TrimSuffix(text, []byte(",")) // as in an array
	if !bytes.HasPrefix(text, []byte("{")) || len(from) > 0 && len(text) == 1 {
		return false, u.explain(line, text)
	}
	u.inHeader, u.inBanner = false, false
	if o.skim(text) {
		return true, nil
	}
	var w wrapper
	if json.Unmarshal(text, &w) != nil || w.Records == nil && w.Error == "" {
		err := o.Read(text)
		return err == nil, err
	}
	if w.Error != "" {
		return false, fmt.Errorf("the gateway answered %.200q", w.Error)
	}
	if u.pending = w; w.More != nil {
		if u.partial == nil {
			u.partial = map[string]bool{}
		}
		u.partial[string(from)] = *w.More
	}
	return false, nil
}

// gather collects an object that a program such as jq has indented, and returns
// it when it is whole, or is too long to be.
func (u *unwrapper) gather(line []byte) []byte {
	if u.depth == 0 {
		u.indented = u.indented[:0]
	}
	u.indented = append(u.indented, line...)
	if line[0] == '}' {
		u.depth--
	}
	if line[len(line)-1] == '{' {
		u.depth++
	}
	if u.depth > 0 && len(u.indented) <= maxPrinted {
		return nil
	}
	u.depth = 0
	return u.indented
}

// explain says what is wrong with a line that is no JSON object, if anything is.
func (u *unwrapper) explain(line, text []byte) error {
	switch {
	case bytes.HasPrefix(line, []byte("HTTP/")):
		u.inHeader = true
	case banner.Match(line):
		u.inBanner = !u.inBanner
	case u.inHeader, u.inBanner, len(text) == 0, string(text) == "[", string(text) == "]":
	case bytes.HasPrefix(line, []byte("\xff\xfe")), bytes.HasPrefix(line, []byte("\xfe\xff")), bytes.Contains(line, []byte("{\x00\"\x00")):
		return errors.New("the text is in UTF-16; hint: save it as UTF-8")
	case bytes.HasPrefix(line, []byte("SQLite format 3\x00")):
		return errors.New("this is a SQLite file; hint: only one that audit --save wrote is read, and not compressed or through a pipe")
	case string(text) == "{":
		return errors.New("objects behind labels must be on one line each; hint: use jq -c")
	case heading.Match(text):
		return errors.New("this is a table; hint: have audit print --json")
	case bytes.HasPrefix(text, []byte("[{")):
		return errors.New("this is an array on one line; hint: split it with jq -c '.[]'")
	case label.Match(line):
		return fmt.Errorf("not a record: %.200s", line)
	default:
		return errTorn
	}
	return nil
}

// next takes a record or a fault from the last wrapper, if it has one left.
func (u *unwrapper) next(o *Outline) (found bool, err error) {
	switch w := &u.pending; {
	case u.torn:
		err, u.torn = errors.New("the line before is torn"), false
	case len(w.Damage) > 0:
		err, w.Damage = fmt.Errorf("the gateway reports %.300s", w.Damage[0]), w.Damage[1:]
	case len(w.Records) > 0:
		err, w.Records = o.Read(w.Records[0]), w.Records[1:]
		found, o.Printed, o.Runs = err == nil, true, w.Runs
	}
	return found, err
}

// lack says, once, what is missing if the input ends here.
func (u *unwrapper) lack() error {
	if u.depth > 0 {
		u.depth = 0
		return errors.New("the last object is unfinished")
	}
	for _, more := range u.partial {
		if more {
			clear(u.partial)
			return errors.New("the gateway has more pages; hint: ask again with the last one's cursor")
		}
	}
	return nil
}

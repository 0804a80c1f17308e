package scan

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"

	"imp/internal/hint"
)

var (
	// label matches what pdsh, clush and `flux exec -l` put before a line.
	label = regexp.MustCompile(`^([-\w.,@\[\]]+:(\s+|$))+`)
	// prefix matches what grep, syslog or the like puts before an object, and the object's start.
	prefix = regexp.MustCompile(`^([^#{"\x00-\x08][^{\x00-\x08]*[:\s\x{feff}])\{ *"`)
	// banner matches the lines between which `clush -b` and dshbak name the nodes.
	banner  = regexp.MustCompile(`^-{15,16}$`)
	heading = regexp.MustCompile(`^TIME +(HOST +)?ID +OWNER `)
	// colour matches what clush, grep and jq add if they are made to. No JSON holds an ESC.
	colour = regexp.MustCompile(`\x1b\[[0-9;]*[mK]`)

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

// read takes in a line. Unless that is a record, next gives the records in it.
func (u *unwrapper) read(line []byte) (*Outline, error) {
	if bytes.IndexByte(line, '\x1b') >= 0 {
		line = bytes.TrimSpace(colour.ReplaceAll(line, nil))
	}
	if len(line) == 0 {
		return nil, nil
	}
	if u.depth > 0 && line[0] == '{' && len(line) > len("{},") { // no indenting gives this, so the brace was a torn line
		u.depth, u.torn = 0, true
	}
	if o, err := Read(line); err == nil {
		u.inHeader, u.inBanner = false, false
		return o, nil
	}
	line = bytes.TrimPrefix(line, byteOrderMark)
	from := label.Find(line)
	text := line[len(from):]
	if found := prefix.FindSubmatch(text); found != nil {
		text = text[len(found[1]):]
	}
	if u.depth > 0 || string(line) == "{" {
		if text, from = u.gather(line), nil; text == nil {
			return nil, nil
		}
	}
	text = bytes.TrimSuffix(text, []byte(",")) // as in an array
	if !bytes.HasPrefix(text, []byte("{")) || len(from) > 0 && len(text) == 1 {
		return nil, u.explain(line, text)
	}
	u.inHeader, u.inBanner = false, false
	var w wrapper
	if o, err := Read(text); err == nil || json.Unmarshal(text, &w) != nil || w.Records == nil && w.Error == "" {
		return o, err
	}
	if w.Error != "" {
		return nil, fmt.Errorf("the gateway answered %.200q", w.Error)
	}
	if u.pending = w; w.More != nil {
		if u.partial == nil {
			u.partial = map[string]bool{}
		}
		u.partial[string(from)] = *w.More
	}
	return nil, nil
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
		return hint.New("the text is in UTF-16", "save it as UTF-8")
	case bytes.HasPrefix(line, []byte("SQLite format 3\x00")):
		return hint.New("this is a SQLite file", "only one that audit --save wrote is read, and not compressed or through a pipe")
	case string(text) == "{":
		return hint.New("objects behind labels must be on one line each", "use jq -c")
	case heading.Match(text):
		return hint.New("this is a table", "have audit print --json")
	case bytes.HasPrefix(text, []byte("[{")):
		return hint.New("this is an array on one line", "split it with jq -c '.[]'")
	case label.Match(line):
		return fmt.Errorf("not a record: %.200s", line)
	default:
		return errTorn
	}
	return nil
}

// next takes a record or a fault from the last wrapper, if it has one left.
func (u *unwrapper) next() (o *Outline, err error) {
	switch w := &u.pending; {
	case u.torn:
		err, u.torn = errors.New("the line before is torn"), false
	case len(w.Damage) > 0:
		err, w.Damage = fmt.Errorf("the gateway reports %.300s", w.Damage[0]), w.Damage[1:]
	case len(w.Records) > 0:
		o, err = Read(w.Records[0])
		w.Records = w.Records[1:]
	}
	if o != nil {
		o.Printed, o.Runs = true, int64(u.pending.Runs)
	}
	return o, err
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
			return hint.New("the gateway has more pages", "ask again with the last one's cursor")
		}
	}
	return nil
}

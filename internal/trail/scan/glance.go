package scan

import (
	"bytes"
	"cmp"
	"io"
	"time"
)

// A Glance is a line that starts as the monitor's do. It is searched as grep would
// search it, so that the records of other launches cost no parsing.
type Glance []byte

const recordStart = `{"v":1,"event":"`

// GlanceAt returns nil for any other line.
func GlanceAt(line []byte) Glance {
	if !bytes.HasPrefix(line, []byte(recordStart)) || bytes.IndexByte(line, '\\') >= 0 {
		return nil
	}
	return line
}

// IsWhole reports whether the line is of a known event, and does not look torn.
func (g Glance) IsWhole() bool {
	switch string(g.Get(EventField)) {
	case "start", "stuck", "end", "refuse":
		return g[len(g)-1] == '}' && bytes.Count(g, []byte("{")) == bytes.Count(g, []byte("}"))
	}
	return false
}

// A Field is the text before a string's value, from a byte that is rare, and so quick to find.
type Field string

// The fields. Each is the first in a record whose name ends so.
const (
	EventField      Field = `event":"`
	IDField         Field = `id":"`
	HostField       Field = `host":"`
	JobField        Field = `job":"`
	CredentialField Field = `credential":"`
	BootField       Field = `_id":"`
)

// Get returns nil if the record lacks the field.
func (g Glance) Get(f Field) []byte {
	_, value, _ := bytes.Cut(g, []byte(f))
	return value[:max(bytes.IndexByte(value, '"'), 0)]
}

// Time is zero if it cannot be read.
func (g Glance) Time() (when time.Time) {
	when.UnmarshalText(g.Get(`time":"`))
	return when
}

// unknownLines starts the count of lines after a part that was passed over.
const unknownLines = 1 << 50

// SkipTo passes over most of the records before a time, and returns the time of the
// first that it passed, if it did. It looks at one record in each 256 KiB, and stays
// before the first that is late enough. So it needs no strict order.
func (r *Reader) SkipTo(when time.Time) (passed time.Time) {
	const stride = 256 << 10
	v := &r.view
	if v.current == nil {
		r.open() // Line meets any fault again, and no one who skips misses a file that is gone
	}
	for s := v.current; s != nil; s = v.current {
		first := Glance(s.head).Time()
		for at := s.offset + stride; s.decompress == nil; at += stride {
			sample := make([]byte, 4096)
			n, err := s.file.ReadAt(sample, at)
			start := bytes.Index(sample[:n], []byte("\n"+recordStart)) + 1
			if err == io.EOF {
				break
			}
			if found := Glance(sample[start:n]).Time(); err != nil || !found.Before(when) {
				return passed
			} else if start > 0 && !found.IsZero() {
				s.offset, s.lines, s.unread, s.dropped = at+int64(start), unknownLines, nil, 0
				passed = cmp.Or(passed, first)
			}
		}
		if len(v.later) == 0 {
			break
		}
		if next := Glance(v.later[0].head).Time(); next.IsZero() || !next.Before(when) {
			break
		}
		closeAll(v.previous, s)
		v.previous, v.current, v.later = nil, v.later[0], v.later[1:]
		passed = cmp.Or(passed, first)
	}
	return passed
}

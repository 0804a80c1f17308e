package scan

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
)

// headSize is how much of a file's start identifies it. Content is the only
// name that outlasts renaming, copying and compression, and every record holds
// a random id.
const headSize = 1024

// A position is a place between two lines of one file.
type position struct {
	sum    [12]byte // of the first min(offset, headSize) bytes
	offset int64    // in uncompressed bytes; 0 means no position
	lines  int64
}

func positionAt(head []byte, offset, lines int64) position {
	if offset == 0 {
		return position{}
	}
	sum := sha256.Sum256(head[:min(offset, int64(len(head)))])
	return position{sum: [12]byte(sum[:]), offset: offset, lines: lines}
}

func (p position) isIn(s *source) bool {
	return p.offset > 0 && positionAt(s.head, p.offset, p.lines) == p
}

// A Cursor marks how far a trail has been read, and holds across rotation. The
// zero Cursor is the start of the oldest file. Cursors are comparable.
type Cursor struct {
	current  position
	previous position // in the file before, to which a slow writer may yet append
}

// String returns "" for the zero Cursor, and otherwise text that is safe in a URL.
func (c Cursor) String() string {
	text := ""
	for _, p := range []position{c.current, c.previous} {
		if p.offset == 0 {
			break
		}
		text += fmt.Sprintf("_%x.%d.%d", p.sum, p.offset, p.lines)
	}
	if text == "" {
		return ""
	}
	return "1" + text
}

// ParseCursor is the inverse of Cursor.String.
func ParseCursor(text string) (Cursor, error) {
	var c Cursor
	parts := strings.SplitN(text, "_", 3)
	for i, part := range parts[1:] {
		p := []*position{&c.current, &c.previous}[i]
		var sum []byte
		if _, err := fmt.Sscanf(part, "%x.%d.%d", &sum, &p.offset, &p.lines); err != nil || p.offset < 0 || p.lines < 0 {
			return Cursor{}, errCursor
		}
		copy(p.sum[:], sum)
	}
	if c.String() != text {
		return Cursor{}, errCursor
	}
	return c, nil
}

var errCursor = errors.New("not a cursor of the audit trail")

// MarshalText implements encoding.TextMarshaler.
func (c Cursor) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (c *Cursor) UnmarshalText(text []byte) (err error) {
	*c, err = ParseCursor(string(text))
	return err
}

package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"imp/internal/hint"
)

// Text returns data without a byte-order mark. Its error, for UTF-16 and
// UTF-32, reads on from a subject, as in "the file is".
func Text(data []byte) ([]byte, error) {
	marked := bytes.HasPrefix(data, []byte("\xff\xfe")) || bytes.HasPrefix(data, []byte("\xfe\xff"))
	if marked || len(data) >= 4 && (data[0] == 0 && data[2] == 0 || data[1] == 0 && data[3] == 0) {
		return nil, hint.New("saved as UTF-16", "save it as UTF-8, or use iconv -f UTF-16 -t UTF-8")
	}
	return bytes.TrimPrefix(data, []byte("\ufeff")), nil
}

// CheckJSON says where and why text is not JSON, or returns nil. It quotes none of the text.
func CheckJSON(text []byte) error {
	if json.Valid(text) {
		return nil
	}
	fault, _ := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage)))
	if len(bytes.TrimSpace(text)) == 0 {
		return errors.New("it is empty")
	}
	if fault == nil || strings.HasPrefix(fault.Error(), "unexpected end") {
		return errors.New("it is cut short")
	}
	at := max(fault.Offset-1, 0)
	line := 1 + bytes.Count(text[:at], []byte("\n"))
	if strings.Contains(fault.Error(), "escape") {
		return hint.Add(fmt.Errorf(`line %d has a backslash that begins no JSON escape`, line),
			`write a backslash as \\, and other characters as they are`)
	}
	return fmt.Errorf("line %d has %w", line, mistake(bytes.TrimSpace(text[:at]), text[at:]))
}

// mistake names what stands at the start of rest, where JSON allows no such thing.
func mistake(before, rest []byte) error {
	begins := func(marks ...string) bool {
		for _, mark := range marks {
			if bytes.HasPrefix(rest, []byte(mark)) {
				return true
			}
		}
		return false
	}
	switch {
	case begins("}", "]") && bytes.HasSuffix(before, []byte(",")):
		return hint.New("a trailing comma before its bracket", "remove the comma after the last item")
	case begins("//", "/*", "#"):
		return errors.New("a comment, which JSON does not allow")
	case begins("```"):
		return hint.New("a Markdown fence", "remove it")
	case begins("“", "”", "„", "‘", "’"):
		return hint.New(`curly quotes`, `replace them with straight ones (")`)
	case begins("'"):
		return hint.New(`single quotes`, `replace them with double ones (")`)
	case begins("\u00a0"):
		return hint.New("a no-break space", "replace it with a plain one")
	case json.Valid(before):
		return errors.New("more text after the end of the JSON")
	case begins("\n", "\r", "\t"):
		return errors.New("a line break or a tab inside quotes")
	case rest[0] >= 0x80:
		return hint.New("a character outside quotes that is not ASCII", "save it as UTF-8, with straight quotes")
	}
	return hint.New("a syntax error", "look for a missing comma, quote or bracket")
}

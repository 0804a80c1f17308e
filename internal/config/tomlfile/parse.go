// Package tomlfile reads TOML as people save it, and says what is wrong with
// it in their terms: the file, the line or key, and the right form.
package tomlfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/BurntSushi/toml"

	"imp/internal/hint"
)

// MaxSize limits a file.
const MaxSize = 4 << 20

// notUTF8 stands in for bytes of another encoding. It is harmless in a comment,
// and refused in a key or value. It is a noncharacter, so no text has it.
const notUTF8 = "\ufdd0"

// A Fault is an error or a warning whose text may quote a file.
type Fault struct {
	Place string // the file's name, and the line if that is known
	Err   error
}

func (f *Fault) Error() string { return f.Err.Error() }
func (f *Fault) Unwrap() error { return f.Err }

// Parse returns the root table of the file called name. Reading its keys can
// fail too, so call Err when done with it.
func Parse(name string, data []byte) (*Table, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("%s: larger than the limit of 4 MiB", name)
	}
	if isUTF16(data) {
		return nil, hint.New(name+": saved as UTF-16", "save it as UTF-8, or use iconv -f UTF-16 -t UTF-8")
	}
	text := strings.ToValidUTF8(string(bytes.TrimPrefix(data, []byte("\ufeff"))), notUTF8)
	var values any // the module fills this as it is, and would copy a map by reflection
	if _, err := toml.Decode(text, &values); err != nil {
		syntax, _ := errors.AsType[toml.ParseError](err)
		place := fmt.Sprintf("%s: %d", name, syntax.Position.Line)
		err = fmt.Errorf("%s: syntax error: %s", place, cmp.Or(syntax.Message, err.Error()))
		if step := syntaxHint(text, syntax.Position.Line, syntax.Message); step != "" {
			err = hint.Add(err, "%s", step)
		}
		return nil, &Fault{place, err}
	}
	return &Table{file: &file{name: name}, values: values.(map[string]any)}, nil
}

func isUTF16(data []byte) bool {
	return len(data) >= 2 && (data[0] == 0 || data[1] == 0 || data[0] >= 0xfe && data[1] >= 0xfe)
}

func syntaxHint(text string, number int, message string) string {
	lines := strings.Split(text, "\n")
	line := lines[min(max(number, 1), len(lines))-1]
	_, value, _ := strings.Cut(line, "=")
	value = strings.TrimSpace(value)
	afterDigits := strings.TrimLeft(value, "0123456789")
	switch {
	case strings.ContainsAny(line, "“”„‘’"):
		return `replace the curly quotes with straight ones (")`
	case strings.Contains(line, "\u00a0"):
		return "replace the no-break space with a plain one"
	case strings.Contains(line, notUTF8):
		return `save the file as UTF-8, with straight quotes (")`
	case strings.Contains(strings.TrimSuffix(line, "\r"), "\r"):
		return "end lines with LF or CRLF"
	case afterDigits != value && strings.IndexAny(strings.TrimSpace(afterDigits), "smhdw") == 0:
		return "a time span is a whole number of seconds, with no unit"
	case strings.HasPrefix(message, "expected value"):
		return `a value is "text in quotes", ["a", "list"], a number, true or false`
	}
	return ""
}

// Package tomlfile reads TOML as people save it, and says what is wrong with
// it in their terms: the file, the line or key, and the right form.
package tomlfile

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"github.com/BurntSushi/toml"
)

// MaxSize limits a file.
const MaxSize = 4 << 20

// notUTF8 stands in for bytes of another encoding. It is harmless in a comment,
// and refused in a key or value. It is a noncharacter, so no text has it.
const notUTF8 = "\ufdd0"

// Parse returns the root table of the file called name. Reading its keys can
// fail too, so call Err when done with it.
func Parse(name string, data []byte) (*Table, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("%s: larger than the limit of 4 MiB", name)
	}
	if isUTF16(data) {
		return nil, fmt.Errorf("%s: saved as UTF-16; hint: save it as UTF-8, or use iconv -f UTF-16 -t UTF-8", name)
	}
	text := strings.ToValidUTF8(string(bytes.TrimPrefix(data, []byte("\ufeff"))), notUTF8)
	root := &Table{file: &file{name: name}}
	_, err := toml.Decode(text, &root.values)
	if syntax, ok := errors.AsType[toml.ParseError](err); ok {
		line := syntax.Position.Line
		return nil, fmt.Errorf("%s: %d: syntax error: %s%s", name, line, syntax.Message, syntaxHint(text, line, syntax.Message))
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return root, nil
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
		return `; hint: replace the curly quotes with straight ones (")`
	case strings.Contains(line, "\u00a0"):
		return "; hint: replace the no-break space with a plain one"
	case strings.Contains(line, notUTF8):
		return `; hint: save the file as UTF-8, with straight quotes (")`
	case strings.Contains(strings.TrimSuffix(line, "\r"), "\r"):
		return "; hint: end lines with LF or CRLF"
	case afterDigits != value && strings.IndexAny(strings.TrimSpace(afterDigits), "smhdw") == 0:
		return "; hint: a time span is a whole number of seconds, with no unit"
	case strings.HasPrefix(message, "expected value"):
		return `; hint: a value is "text in quotes", ["a", "list"], a number, true or false`
	}
	return ""
}

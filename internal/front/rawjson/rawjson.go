// Package rawjson finds values in JSON without decoding or copying the rest. So the memory
// that a text needs does not grow with what a user has put in it.
//
// It does not validate: use json.Valid. On other text it gives nonsense, but it ends and does not panic.
package rawjson

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"iter"
)

// A Value is the text of one, with no space around it. It is empty for one that is absent.
type Value []byte

// Of returns the value that is all of text.
func Of(text []byte) Value { return bytes.Trim(text, " \t\r\n") }

// IsObject reports whether v is one.
func (v Value) IsObject() bool { return len(v) > 0 && v[0] == '{' }

// IsArray reports whether v is one.
func (v Value) IsArray() bool { return len(v) > 0 && v[0] == '[' }

// Items yields an array's values, or an object's keys and values in turn. Each points into v.
func (v Value) Items() iter.Seq[Value] {
	return func(yield func(Value) bool) {
		depth, start := 0, 1
		for i := 0; i < len(v); i++ {
			c := v[i]
			if depth == 1 && (c == ',' || c == ':' || c == ']' || c == '}') {
				if item := Of(v[min(start, i):i]); len(item) > 0 && !yield(item) {
					return
				}
				start = i + 1
			}
			switch c {
			case '{', '[':
				depth++
			case '}', ']':
				depth--
			case '"':
				i = endOfString(v, i+1)
			}
		}
	}
}

// endOfString returns the index of the first unescaped quote from start, or else the length of text.
func endOfString(text []byte, start int) int {
	for from := start; ; {
		n := bytes.IndexByte(text[from:], '"')
		if n < 0 {
			return len(text)
		}
		skipped := text[from : from+n]
		if backslashes := n - len(bytes.TrimRight(skipped, `\`)); backslashes%2 == 0 {
			return from + n
		}
		from += n + 1
	}
}

// Member returns an object's value for a key, in which case matters. Of two alike, the last counts.
func (v Value) Member(key string) (found Value) {
	const longestEscape = len(`\u0000`)
	if !v.IsObject() {
		return nil
	}
	isKey, wanted := true, false
	for item := range v.Items() {
		if !isKey && wanted {
			found = item
		}
		wanted = false
		if isKey && len(item) <= len(key)*longestEscape+len(`""`) {
			text, _ := item.Text()
			wanted = string(text) == key
		}
		isKey = !isKey
	}
	return found
}

// Text decodes a string. One that stands for itself is not copied.
func (v Value) Text() (text []byte, isString bool) {
	if plain, ok := v.PlainText(); ok {
		return plain, true
	}
	var decoded string
	if len(v) == 0 || v[0] != '"' || json.Unmarshal(v, &decoded) != nil {
		return nil, false
	}
	return []byte(decoded), true
}

// PlainText returns what is between the quotes of a string that is ASCII from the space up, with no escape.
// Such a string is valid whatever its length.
func (v Value) PlainText() (text []byte, isPlain bool) {
	if len(v) < 2 || v[0] != '"' || bytes.IndexByte(v[1:], '"') != len(v)-2 || bytes.IndexByte(v, '\\') >= 0 {
		return nil, false
	}
	const spaces, highBits = 0x2020202020202020, 0x8080808080808080
	var seen uint64 // a byte's high bit is set if it, or it less a space, has its own set
	rest := v
	for ; len(rest) >= 8; rest = rest[8:] {
		word := binary.LittleEndian.Uint64(rest)
		seen |= word | (word - spaces)
	}
	for _, c := range rest {
		seen |= uint64(c | (c - ' '))
	}
	return v[1 : len(v)-1], seen&highBits == 0
}

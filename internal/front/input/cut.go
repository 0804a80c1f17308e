package input

import (
	"bytes"
	"encoding/binary"
)

const space = " \t\r\n"

// cutJ finds the text of the top-level "J" without decoding it, and returns
// what stands around that text. It gives nil where it cannot be sure, as when
// there are escapes in J or in a key. It does not validate what it passes over.
func cutJ(data []byte) (j, before, after []byte) {
	depth, wantKey, isJ := 0, false, false
	for i := 0; i < len(data); i++ {
		switch data[i] {
		case '{', '[':
			depth++
			wantKey = depth == 1
		case '}', ']':
			depth--
		case ',':
			wantKey = depth == 1
		case '"':
			start := i + 1
			if i = endOfString(data, start); i < 0 {
				return nil, nil, nil
			}
			switch text := data[start:i]; {
			case wantKey && !isPlain(text):
				return nil, nil, nil
			case wantKey:
				wantKey, isJ = false, string(text) == "J"
				if isJ {
					j = nil // the last counts
				}
			case depth == 1 && isJ && isPlain(text):
				j, before, after = text, data[:start], data[i:]
			}
		}
	}
	return j, before, after
}

// endOfString returns the index of the first unescaped quote from start, or -1.
func endOfString(data []byte, start int) int {
	for from := start; ; {
		n := bytes.IndexByte(data[from:], '"')
		if n < 0 {
			return -1
		}
		skipped := data[from : from+n]
		if backslashes := n - len(bytes.TrimRight(skipped, `\`)); backslashes%2 == 0 {
			return from + n
		}
		from += n + 1
	}
}

// isPlain reports whether text stands for itself in JSON: ASCII from the space up, with no escape.
func isPlain(text []byte) bool {
	if bytes.IndexByte(text, '\\') >= 0 {
		return false
	}
	const spaces, highBits = 0x2020202020202020, 0x8080808080808080
	var seen uint64 // a byte's high bit is set if it, or it less a space, has its own set
	for ; len(text) >= 8; text = text[8:] {
		word := binary.LittleEndian.Uint64(text)
		seen |= word | (word - spaces)
	}
	for _, c := range text {
		seen |= uint64(c | (c - ' '))
	}
	return seen&highBits == 0
}

// isBare reports whether J's text is all that the input holds.
func isBare(before, after []byte) bool {
	return isSpaced(before, "{", `"J"`, ":", `"`) && isSpaced(after, `"`, "}")
}

// isSpaced reports whether text is the tokens, with only white space around them.
func isSpaced(text []byte, tokens ...string) bool {
	for _, token := range tokens {
		var ok bool
		if text, ok = bytes.CutPrefix(bytes.TrimLeft(text, space), []byte(token)); !ok {
			return false
		}
	}
	return len(bytes.TrimLeft(text, space)) == 0
}

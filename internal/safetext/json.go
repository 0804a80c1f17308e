package safetext

import (
	"fmt"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// JSONLine returns compact JSON with the same meaning and a final newline, in
// which each unprintable character is written as \uXXXX.
func JSONLine(compact []byte) []byte {
	line := make([]byte, 0, len(compact)+1)
	for _, r := range string(compact) {
		if ' ' <= r && r <= '~' || strconv.IsPrint(r) {
			line = utf8.AppendRune(line, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			line = fmt.Appendf(line, `\u%04x`, unit)
		}
	}
	return append(line, '\n')
}

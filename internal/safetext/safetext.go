// Package safetext keeps text from users inert in terminals and logs.
package safetext

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// Line returns s as one line of printable UTF-8. Control characters, direction
// marks and invalid bytes become Go escapes such as \n and \x1b. Applying it
// twice changes nothing more.
func Line(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, n := utf8.DecodeRuneInString(s)
		if strconv.IsPrint(r) && (r != utf8.RuneError || n > 1) {
			b.WriteString(s[:n])
		} else {
			quoted := strconv.Quote(s[:n])
			b.WriteString(quoted[1 : len(quoted)-1])
		}
		s = s[n:]
	}
	return b.String()
}

// Cut returns s if it has at most limit bytes, and otherwise its start, cut
// between characters, followed by "...".
func Cut(s string, limit int) string {
	if len(s) <= limit {
		return s
	}
	for back := 0; back < utf8.UTFMax-1 && limit > 0 && !utf8.RuneStart(s[limit]); back++ {
		limit--
	}
	return s[:limit] + "..."
}

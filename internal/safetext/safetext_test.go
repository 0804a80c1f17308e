package safetext

import (
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestLine(t *testing.T) {
	const text, want = "ƒ \"a\"\n\x1b[2J\u009b\u202e\xff\x7f", `ƒ "a"\n\x1b[2J\u009b\u202e\xff\x7f`
	if got := Line(text); got != want {
		t.Error(got)
	}
}

func FuzzLineAndCut(f *testing.F) {
	f.Add("aé\n€😀\xff", uint8(9))
	f.Fuzz(func(t *testing.T, text string, limit uint8) {
		line := Line(text)
		if !utf8.ValidString(line) || strings.ContainsFunc(line, func(r rune) bool { return !strconv.IsPrint(r) }) || Line(line) != line {
			t.Fatalf("Line gave %q", line)
		}
		if cut := Cut(line, int(limit)); !utf8.ValidString(cut) || len(cut) > int(limit)+3 || !strings.HasPrefix(line, strings.TrimSuffix(cut, "...")) {
			t.Fatalf("Cut gave %q", cut)
		}
	})
}

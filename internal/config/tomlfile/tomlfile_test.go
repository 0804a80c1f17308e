package tomlfile

import (
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
)

type sample struct {
	name  string
	users []string
	ttl   int64
	sync  bool
	at    time.Time
}

func read(text string) (s sample, warnings []error, err error) {
	root, err := Parse("f.toml", []byte(text))
	if err != nil {
		return s, nil, err
	}
	s.name = root.String("name", "none")
	if t := root.Table("exec"); t != nil {
		s.users, s.ttl, s.sync = t.Strings("allowed-users", nil), t.Int("max-ttl", 60, 1, 100, "seconds"), t.Bool("sync", false)
		if t.Has("at") {
			s.at, _ = t.TimeOrBool("at")
		}
		t.RefuseUnknown()
	}
	root.RefuseUnknownKeys()
	return s, root.Warnings(), root.Err()
}

const clean = `# a comment
name = "Zoë"
[exec]
allowed-users = [
  "flux", # the owner
  "bob",
]
max-ttl = 7
sync = true
at = 2026-12-01T01:00:00+01:00
`

func TestFormsThatMeanTheSame(t *testing.T) {
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	for name, text := range map[string]string{
		"clean":                clean,
		"byte-order mark":      "\ufeff" + clean,
		"CRLF":                 crlf,
		"mark and CRLF":        "\ufeff" + crlf,
		"Latin-1 comment":      strings.Replace(clean, "a comment", "Jos\xe9 \xab\xa0\xbb", 1),
		"Latin-1 after a key":  strings.Replace(crlf, "the owner", "propri\xe9t\xe9", 1),
		"curly quotes in note": strings.Replace(clean, "the owner", "the “owner”", 1),
		"no final newline":     strings.TrimSpace(clean),
	} {
		s, warnings, err := read(text)
		if err != nil || warnings != nil || s.name != "Zoë" || !slices.Equal(s.users, []string{"flux", "bob"}) ||
			s.ttl != 7 || !s.sync || !s.at.Equal(time.Date(2026, 12, 1, 0, 0, 0, 0, time.UTC)) {
			t.Errorf("%s: got %+v, %q, %v", name, s, warnings, err)
		}
	}
}

func asUTF16(text string, bigEndian bool) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		if bigEndian {
			unit = unit<<8 | unit>>8
		}
		b = append(b, byte(unit), byte(unit>>8))
	}
	return string(b)
}

func TestMistakesNameThePlaceAndTheRightForm(t *testing.T) {
	for _, c := range []struct{ text, place, form string }{
		{asUTF16("\ufeff"+clean, false), "saved as UTF-16", "UTF-8"},
		{asUTF16("\ufeff"+clean, true), "saved as UTF-16", "UTF-8"},
		{asUTF16(clean, false), "saved as UTF-16", "UTF-8"},
		{"\nname = “x”\n", "2: ", "straight ones"},
		{"[exec]\r\nallowed-users = [\r\n‘a’]\r\n", "3: ", "straight ones"},
		{"name = \x93x\x94\n", "1: ", "straight quotes"},
		{"name =\u00a0\"x\"\n", "1: ", "no-break space"},
		{"# one\rname = \"x\"\r", "1: ", "LF or CRLF"},
		{"name = \"Zo\xeb\"\n", "name: ", "UTF-8"},
		{`name = "a\u0000b"`, "name: ", "NUL"},
		{"name = flux\n", "1: ", `"text in quotes"`},
		{"name = 1\n", "name: ", "a string in quotes"},
		{"exec = 1\n", "exec: ", "as in [exec]"},
		{"[[exec]]\n", "exec: ", "as in [exec]"},
		{"[Exec]\n", "Exec: ", `did you mean "exec"`},
		{"[exec]\n[exec]\n", "2: ", "already been defined"},
		{"[exec]\nallowed-users = \"flux\"", "exec.allowed-users: ", `allowed-users = ["flux"]`},
		{"[exec]\nallowed-users = \"flux, bob\"", "exec.allowed-users: ", `allowed-users = ["flux", "bob"]`},
		{"[exec]\nallowed-users = [1000]", "exec.allowed-users: ", "a list of strings"},
		{"[exec]\nAllowed-Users = []", "exec.Allowed-Users: ", `did you mean "allowed-users"`},
		{"[exec]\nallowed_users = []", "exec.allowed_users: ", `did you mean "allowed-users"`},
		{"[exec]\nalowed-user = []", "exec.alowed-user: ", `did you mean "allowed-users"`},
		{"[exec]\ncolour = 1", "exec.colour: ", "known here are allowed-users, max-ttl, sync"},
		{"[exec.more]\n", "exec.more: ", "unknown key"},
		{"[exec]\nmax-ttl = \"2w\"", "exec.max-ttl: ", "seconds, as in max-ttl = 60"},
		{"[exec]\nmax-ttl = 2w", "2: ", "seconds, with no unit"},
		{"[exec]\nmax-ttl = 2 days", "2: ", "seconds, with no unit"},
		{"[exec]\nmax-ttl = 1.5", "exec.max-ttl: ", "whole number"},
		{"[exec]\nmax-ttl = 0", "exec.max-ttl: ", "from 1 to 100 seconds"},
		{"[exec]\nmax-ttl = 101", "exec.max-ttl: ", "from 1 to 100 seconds"},
		{"[exec]\nsync = \"true\"", "exec.sync: ", "without quotes"},
		{"[exec]\nsync = True", "2: ", "true or false"},
		{"[exec]\nat = 2026-12-01", "exec.at: ", "with its zone"},
		{"[exec]\nat = 2026-12-01T00:00:00", "exec.at: ", "with its zone"},
		{"[exec]\nat = \"2026-12-01T00:00:00Z\"", "exec.at: ", "without quotes"},
		{"[exec]\nat.home = 2026-12-01T00:00:00Z", "exec.at: ", "a dot needs quotes"},
		{strings.Repeat("#", MaxSize+1), "larger than", "4 MiB"},
	} {
		_, _, err := read(c.text)
		if err == nil || !strings.HasPrefix(err.Error(), "f.toml: "+c.place) || !strings.Contains(err.Error(), c.form) {
			t.Errorf("%.60q: got %v, want %q and %q", c.text, err, c.place, c.form)
		}
	}
}

func TestUnknownTableAtTheTopIsAWarning(t *testing.T) {
	_, warnings, err := read("[exce]\nx = 1\n")
	if err != nil || len(warnings) != 1 || !strings.Contains(warnings[0].Error(), `exce: unknown table, ignored; hint: did you mean "exec"`) {
		t.Errorf("got %q, %v", warnings, err)
	}
}

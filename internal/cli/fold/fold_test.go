package fold

import (
	"os/exec"
	"strings"
	"testing"
)

func requireFit(t *testing.T, text string) {
	t.Helper()
	for line := range strings.Lines(text) {
		if columns(line) > Width+1 {
			t.Errorf("too wide: %q", line)
		}
	}
}

func TestProseKeepsItsWordsAndSettingsAtEveryIndent(t *testing.T) {
	const setting = `allowed-shells = ["/usr/libexec/flux/flux-shell", "/opt/a b"]`
	text := "in /etc/flux/imp.toml, the café's own file, add " + setting + ", or " + strings.Repeat("x", 75) + " as it is"
	for indent := range 40 {
		folded := Prose(strings.Repeat(" ", indent), indent, text)
		requireFit(t, folded)
		if strings.Join(strings.Fields(folded), " ") != text || !strings.Contains(folded, setting) {
			t.Errorf("at %d:\n%s", indent, folded)
		}
	}
	requireFit(t, Prose("", 4, `users = [`+strings.Repeat(`"somebody", `, 20)+`]`))
}

func TestACommandMeansTheSameWhenFolded(t *testing.T) {
	const command = `printf '[%s]' 'it'\''s  a file' "two  words" /a/rather/long/path/that/goes/on/and/on && printf '%s\n' a\ b`
	want, _ := exec.Command("sh", "-c", command).Output()
	for indent := range 40 {
		folded := Command(strings.Repeat(" ", indent), indent, command)
		requireFit(t, folded)
		if got, err := exec.Command("sh", "-c", folded).Output(); err != nil || string(got) != string(want) {
			t.Errorf("%v: %q from\n%s", err, got, folded)
		}
	}
}

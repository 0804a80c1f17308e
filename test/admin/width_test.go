package admin

import (
	"strings"
	"testing"
	"unicode/utf8"

	. "imp/test/testbed"
)

func requireNarrow(t *testing.T, text string) {
	t.Helper()
	for line := range strings.SplitSeq(text, "\n") {
		if utf8.RuneCountInString(line) > 80 {
			t.Errorf("wider than 80 columns: %q", line)
		}
	}
}

func TestHelpFits80Columns(t *testing.T) {
	overview := client(t, Guest, "", "--help").OK(t)
	requireNarrow(t, overview)
	requireAll(t, overview, "[ARGUMENTS]\n\nFor administrators:\n  doctor ")
	for _, command := range clientCommands(t) {
		help, _ := helpOf(t, command)
		requireNarrow(t, help)
	}
	for _, program := range []string{Imp, FluxImp, Shell} {
		requireNarrow(t, Run(t, Guest.Command(program, "--help"), "").OK(t))
	}
}

func TestAJobShellIgnoresEvenHelp(t *testing.T) {
	Configure(t, healthy)
	r := Run(t, Owner.Command(Imp, "exec", Shell, "--help"), Input(Guest.Sign(t, "", "--", "echo", "ran")))
	if r.OK(t) != "ran\n" {
		t.Errorf("got %+v", r)
	}
}

func TestDoctorFits80ColumnsAndAFoldedHintCanBePasted(t *testing.T) {
	script := WriteFile(t, TempDir(t)+"/a rather long name, with 'quotes'/housekeeping", "#!/bin/sh\n", 0o600)
	Configure(t, healthy+"[run.housekeeping]\nallowed-users = [\"flux\"]\npath = \""+script+"\"\n")
	text := client(t, Root, "", "doctor").Stdout
	requireNarrow(t, text)
	hints := firstGroups(`hint: (chmod (?:.*\\\n)+.*)`, text)
	if len(hints) != 1 {
		t.Fatalf("want one folded command in:\n%s", text)
	}
	sh(t, hints[0])
	doctor(t, Root).require(t, 0, 0)
	requireNarrow(t, client(t, Guest, Guest.Sign(t, "{}"), "explain", "--owner", "bob", "--shell", script).Stdout)
}

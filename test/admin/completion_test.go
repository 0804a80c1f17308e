package admin

import (
	"slices"
	"strings"
	"testing"

	. "imp/test/testbed"
)

// typist starts the shell $1 on a terminal and types $2. Then it types each
// further argument and a tab, and prints a line of the words that this added.
const typist = `zmodload zsh/zpty; zpty shell $1; zpty -w shell $2; shift 2
for line; do
	zpty -w shell "$line"$'\t\C-aecho OFFERED\'\': \C-e END'
	zpty -r -m shell text '*OFFERED: *END*'
	text=${${text##*OFFERED: }%%END*}
	print -r -- ${text#${line% *}}
done`

// shells has the line that loads each one's installed script, and makes a tab insert every match.
var shells = map[string]string{
	"bash --norc -i": `source ` + Prefix + `/share/bash-completion/completions/imp-client; bind '"\t": insert-completions'`,
	"zsh -f -i": `fpath+=(` + Prefix + `/share/zsh/site-functions); autoload compinit; compinit -u -D; zle -C all complete-word _generic; bindkey -e; ` +
		`bindkey '^I' all; zstyle ':completion:*' completer _all_matches _complete; zstyle ':completion:*' insert true`,
}

func TestCompletion(t *testing.T) {
	dir := TempDir(t)
	WriteFile(t, dir+"/job.J", "", 0o644)
	want := map[string][]string{
		"imp-client doc":                   {"doctor"},
		"imp-client completion ":           {"bash", "zsh"},
		"imp-client explain --owner alic":  {"alice"},
		"imp-client explain --json jo":     {"job.J"},
		"imp-client doctor --config jo":    {"job.J"},
		"imp-client approve --yes --key j": {"job.J"},
		"imp ":                             impCommands(t),
	}
	for _, command := range clientCommands(t) {
		first, second, nested := strings.Cut(command, " ")
		if want["imp-client "] = append(want["imp-client "], first); nested {
			want["imp-client "+first+" "] = append(want["imp-client "+first+" "], second)
		}
		_, flags := helpOf(t, command)
		want["imp-client "+command+" --"] = append(flags, "--help")
	}
	var lines []string
	for line := range want {
		lines = append(lines, line)
	}
	for shell, setup := range shells {
		cmd := Root.Command("zsh", append([]string{"-fc", typist, "zsh", shell, setup}, lines...)...)
		cmd.Dir, cmd.Env = dir, []string{"PATH=" + Prefix + "/bin:/usr/bin:/bin", "TERM=dumb", "HOME=" + dir, "HISTFILE="}
		offers := strings.Split(Run(t, cmd, "").OK(t), "\n")
		for i, line := range lines {
			offered := strings.Fields(strings.ReplaceAll(offers[i], "=", ""))
			slices.Sort(offered)
			if words := slices.Compact(slices.Sorted(slices.Values(want[line]))); !slices.Equal(offered, words) {
				t.Errorf("%s completes %q with %q, want %q", shell, line, offered, words)
			}
		}
	}
	client(t, Guest, "", "completion", "csh").Failed(t, 2, "bash or zsh")
}

package admin

import (
	"strings"
	"testing"

	. "imp/test/testbed"
)

const echoJob = `{"version": 1, "tasks": [{"command": ["/bin/echo", "café"], "count": {"per_slot": 1}}]}`

func TestAJobspecRunsAsSavedOrSaysWhyNot(t *testing.T) {
	Configure(t, healthy)
	for _, spec := range []string{echoJob, "\ufeff" + echoJob + "\r\n"} {
		signed := client(t, Guest, spec, "sign")
		if r := launch(t, Owner, Shell, signed.OK(t)); r.OK(t) != "café\n" || r.Stderr+signed.Stderr != "" {
			t.Errorf("%q: %+v, after %+v", spec, r, signed)
		}
	}
	for cause, spec := range map[string]string{
		"UTF-8":          strings.Replace(echoJob, "é", "\xe9", 1),
		"trailing comma": strings.Replace(echoJob, `"],`, `",],`, 1),
		"YAML":           "version: 1\ntasks:\n  - command: [id]\n",
		"UTF-16":         "\xff\xfe" + strings.Join(strings.Split(echoJob, ""), "\x00"),
	} {
		signed := client(t, Guest, spec, "sign")
		requireAll(t, signed.Stderr, "warning: signed as it is", cause)
		if got := client(t, Other, signed.OK(t), "verify").OK(t); got != spec {
			t.Errorf("%q was signed as %q", spec, got)
		}
		launch(t, Owner, Shell, signed.Stdout).Refused(t, cause)
	}
	several := Guest.Sign(t, strings.Replace(echoJob, `"per_slot": 1`, `"total": 4`, 1))
	requireAll(t, launch(t, Owner, Shell, several).Stderr, "this shell runs one")
}

func TestSignWarnsOfACommandThatMayNotBeMeant(t *testing.T) {
	Configure(t, healthy)
	dir := TempDir(t)
	WriteFile(t, dir+"/spec.json", echoJob, 0o755)
	WriteFile(t, dir+"/spec", echoJob, 0o644)
	for line, c := range map[string]struct{ warning, signs string }{
		"spec.json":             {"executes spec.json; hint: to sign that file, use imp-client sign < spec.json", `["spec.json"]`},
		"./spec.json":           {"executes ./spec.json", `["./spec.json"]`},
		"spec":                  {"executes spec", `["spec"]`},
		"echo --once":           {"--once went to imp-client, not to echo", `["echo"]`},
		"-- id < spec":          {"standard input is not signed", `["id"]`},
		"--ttl 1h --ttl 2h id":  {`--ttl is repeated, and only the last counts: "2h"`, `["id"]`},
		"--once id x":           {"", `["id","x"]`},
		"-- elsewhere --once x": {"", `["elsewhere","--once","x"]`},
		"- < spec":              {"", echoJob},
	} {
		r := Run(t, Guest.Command("sh", "-c", "cd "+dir+"; "+Client+" sign "+line), "")
		if !strings.Contains(r.Stderr, c.warning) || strings.Count(r.Stderr, "\n") != min(len(c.warning), 1) {
			t.Errorf("sign %s said %q, want %q", line, r.Stderr, c.warning)
		}
		requireAll(t, client(t, Other, r.OK(t), "verify").OK(t), c.signs)
	}
	client(t, Guest, "", "sign", "--shell", "/bin/caf\xe9").Refused(t, "UTF-8")
	client(t, Guest, "", "sign", "echo", "-n", "x").Failed(t, 2, "unknown flag -n", "put -- before the command")
	client(t, Guest, "", "sign", "--shell", "").Failed(t, 2, "--shell")
}

func TestEveryCommandSpeaksOfItsFlagsInOurWords(t *testing.T) {
	Configure(t, healthy)
	adds := map[string]bool{"request --header": true, "request --sign-headers": true}
	for _, flag := range strings.Fields("file job id for user owner host outcome") {
		adds["audit --"+flag] = true
	}
	values := map[string][2]string{
		"USER": {"bob", "flux"}, "USERS": {"bob", "flux"}, "TIME": {"1h", "2h"}, "DURATION": {"1h", "2h"},
		"OUTCOMES": {"ok", "failed"}, "'NAME:": {"A: 1", "B: 2"}, "JOBS": {"1", "2"}, "IDS": {"aaaaaaaa", "bbbbbbbb"},
	}
	for _, command := range clientCommands(t) {
		words := strings.Fields(command)
		client(t, Guest, "", append(words, "--jbo", "7")...).Failed(t, 2, command+": unknown flag --jbo; hint: ")
		help, _ := helpOf(t, command)
		for _, described := range firstGroups(`(?m)^  (--[-a-z]+ \S+)`, help) {
			flag, placeholder, _ := strings.Cut(described, " ")
			client(t, Guest, "", append(words, flag)...).Failed(t, 2, flag+" needs a value")
			pair, ok := values[placeholder]
			if !ok {
				pair = [2]string{"nosuch1", "nosuch2"}
			}
			said := client(t, Guest, "", append(words, flag, pair[0], flag, pair[1])...).Stderr
			told := strings.Contains(said, flag+" is repeated") || strings.Contains(said, command+": "+flag+" ") && !strings.Contains(said, "required")
			if told == adds[command+" "+flag] {
				t.Errorf("%s with %s twice said %q", command, flag, said)
			}
		}
	}
}

func TestASavedJNamesItsFault(t *testing.T) {
	Configure(t, healthy)
	j := Guest.Sign(t, "{}")
	for cause, saved := range map[string]string{
		"in quotes":      `"` + j + `"`,
		"on one line":    j[:len(j)-30] + "\n" + j[len(j)-30:],
		"a comment":      "// mine\n" + Input(j),
		"trailing comma": `{"J": "` + j + `",}`,
		"UTF-16":         "\xff\xfe" + strings.Join(strings.Split(j, ""), "\x00"),
	} {
		client(t, Other, saved, "verify").Refused(t, cause)
	}
}

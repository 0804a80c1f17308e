package blackbox

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"imp/test/testbed"
)

func pick(r *rand.Rand, count int, parts ...string) (text string) {
	for range count {
		text += parts[r.IntN(len(parts))]
	}
	return text
}

func TestPatternsMatchAsInLibc(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	names := []string{"FOO", "foo", "a/b", ".a"}
	for range 300 {
		names = append(names, pick(r, 1+r.IntN(3), "A", "B", "a", "_", "1", "]", "[", "!", "-", "/", "^", `\`, "é"))
	}
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	patterns := []string{"[[:upper:]]*", "[]A]", "[!]]", "[A-]*", "a*", `\A*`, "[", `A\`, "?"}
	for range 40 {
		patterns = append(patterns, pick(r, 1+r.IntN(3), "*", "*", "?", "A", "[", "]", "[!a]", "[^A]", "[A-a]", "[[:digit:]_]", "[[:alpha:]]", `\`, "/", "[a-A]"))
	}
	matched := 0
	for _, pattern := range patterns {
		withCommand(t, `tr '\0' '\n' < /proc/$$/environ | sed -n 's/=mine$//p' | LC_ALL=C sort`, "allowed-environment = ['"+pattern+"']")
		cmd := impRun("prolog")
		for _, name := range names {
			withEnv(cmd, name+"=mine")
		}
		want := run(t, owner.Command(fixture("libc"), append([]string{"match", pattern}, names...)...), "").OK(t)
		if got := run(t, cmd, "").OK(t); got != want {
			t.Errorf("%s passes %q, and libc %q", pattern, got, want)
		}
		matched += len(want)
	}
	equal(t, matched > 0, true)
}

func TestHelperIsFoundAsInLibc(t *testing.T) {
	ours(t)
	site(t)
	r, dir := rand.New(rand.NewPCG(3, 4)), testbed.TempDir(t)
	says := func(who string) string {
		return "echo " + who + " $# >&2; /bin/cat " + write(t, dir+"/input", request(t), 0o644) + "\n"
	}
	write(t, dir+"/script/helper", "#!/bin/sh\n"+says("script"), 0o755)
	write(t, dir+"/bare/helper", says("bare"), 0o755)
	write(t, dir+"/helper", "#!/bin/sh\n"+says("here"), 0o755)
	write(t, dir+"/text/helper", "", 0o644)
	write(t, dir+"/roots/helper", "#!/bin/sh\n", 0o700)
	write(t, dir+"/broken/helper", "#!/no/such\n", 0o755)
	must(t, os.MkdirAll(dir+"/folder/helper", 0o755))
	for range 60 {
		search := "PATH=" + strings.TrimSuffix(pick(r, 1+r.IntN(3), "script:", "bare:", "text:", "roots:", "broken:", "folder:", "missing:", "input:", ":"), ":")
		libc, cmd := owner.Command(fixture("libc"), "exec", "helper", "a", "b"), impExec("/bin/sh", "-c", ":")
		libc.Dir, libc.Env = dir, []string{search}
		cmd.Dir, cmd.Env = dir, []string{search, "FLUX_IMP_EXEC_HELPER=" + fmt.Sprint(pick(r, r.IntN(2), " "), "helper a", pick(r, 1+r.IntN(2), " ", "\t"), "b")}
		want, got := run(t, libc, ""), run(t, cmd, "")
		if got.Status != want.Status || !strings.Contains(got.Stderr, want.Stderr) {
			t.Errorf("%s: we give %q, and libc %q", search, got.Stderr, want.Stderr)
		}
	}
}

// With PEER_IMP, the C IMP must launch no input that we refuse, but for the differences that the manual lists.
func TestInputIsTakenAsByThePeer(t *testing.T) {
	if os.Getenv("PEER_IMP") == "" {
		t.Skip("this needs PEER_IMP")
	}
	site(t)
	r, j := rand.New(rand.NewPCG(5, 6)), guest.Sign(t, "")
	space := func() string { return pick(r, r.IntN(2), " ", "\n", "\t", "\r\n") }
	other := func() string {
		return pick(r, r.IntN(3), `"a":1,`, `"j":"x",`, `"J":"first",`, `"a":[{},null,-0.5e3],`, `"\u00e9":"\ud83d\ude00",`, `"options":{},`,
			`"options":{"x":1},`, `"options":{"DevicePolicy":"auto"},`, `"options":{"DeviceAllow":[]},`, `"options":null,`, `"options":[],`, `"a":01,`, `a:1,`, `,`)
	}
	for range 300 {
		value := pick(r, 1, j, j, j+`\n`, strings.ReplaceAll(j, "/", `\/`), strings.Replace(j, "M", `\u004d`, 1), j+" ", " "+j)
		input := space() + "{" + other() + space() + pick(r, 1, `"J"`, `"J"`, `"\u004a"`) + space() + `:"` + value + `"` + space() + "}" + pick(r, r.IntN(2), "\n", " ", "x", "{}")
		peer := run(t, testbed.NewCgroup(t, "imp-shell").Place(impExec("id", "-u")), input)
		got := run(t, owner.Command(testbed.FluxImp, "exec", "id", "-u"), input)
		if peer.Status != got.Status {
			t.Errorf("%q\nthe peer: %s\nwe: %s", strings.ReplaceAll(input, j[10:len(j)-10], "..."), peer.Stderr, got.Stderr)
		}
	}
}

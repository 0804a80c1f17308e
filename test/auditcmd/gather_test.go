package auditcmd

import (
	"os"
	"strings"
	"testing"

	"imp/test/testbed"
)

func TestTheRootCommandGivesTheTrailAndStaysOutOfIt(t *testing.T) {
	configure(t, readFile(t, testbed.Prefix+"/share/imp/gather.toml"))
	launch(t, alice.Sign(t, "x"), "a", "").OK(t)
	host, err := os.Hostname()
	testbed.Must(t, err)
	ask := func(cursors string) testbed.Result {
		cmd := testbed.Owner.Command(testbed.Imp, "run", "gather")
		cmd.Env = append(cmd.Env, "IMP_GATHER_AFTER="+cursors)
		return testbed.Run(t, cmd, "")
	}
	page := ask("x" + host + "=junk " + host + "=").OK(t)
	expect(t, parse(t, pipeTo(t, page, "--json").OK(t)), "a ok")
	expect(t, list(t), "a ok")
	_, cursor, _ := strings.Cut(page, `"cursor":"`)
	cursor, _, _ = strings.Cut(cursor, `"`)
	if again := ask(host + "=" + cursor).OK(t); !strings.HasPrefix(again, `{"records":[],`) {
		t.Error(again)
	}
	ask(host+"=../../etc/shadow").Refused(t, "not a cursor")
	ask("").Refused(t, "does not name "+host, "hint: allowed-environment")
}

func TestGatheringWithoutAFlux(t *testing.T) {
	gather := func(args ...string) testbed.Result {
		return testbed.Run(t, testbed.Root.Command(testbed.Client, append([]string{"gather"}, args...)...), "")
	}
	gather(testbed.TempDir(t)+"/cluster.db").Refused(t, "asking Flux for its nodes", "hint: run this on the leader")
	gather().Failed(t, 2, "the name of one store")
	gather("--timeout", "0s", "x").Failed(t, 2, "above zero")
}

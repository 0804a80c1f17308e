package doctor

import (
	"encoding/json"
	"os"
	"testing"

	"imp/internal/doctor/checklist"
	"imp/internal/monitor/record"
	"imp/internal/node"
)

func TestARefusalThatMayBeOneUsersOnlyWarns(t *testing.T) {
	for oneUser, status := range map[bool]checklist.Status{false: fault, true: warning} {
		var trail []byte
		for _, reason := range []string{"earlier", "latest"} {
			refusal := record.Record{Event: record.Refuse, Host: node.Name(), Fault: record.NodeFault}
			refusal.Reason, refusal.OneUser = reason, oneUser
			line, _ := json.Marshal(refusal)
			trail = append(append(trail, line...), '\n')
		}
		e := examOf(t, "", "{}")
		e.config.Audit.Path = t.TempDir() + "/trail"
		if err := os.WriteFile(e.config.Audit.Path, trail, 0o600); err != nil {
			t.Fatal(err)
		}
		e.checkRefusals()
		requireOnly(t, e, status, "(2, the last at 0001-01-01T00:00:00Z): latest")
	}
}

func TestTheTrialTakesTheSitesShell(t *testing.T) {
	for _, c := range []struct {
		allowed string
		hasFlux bool
		want    string
	}{
		{"'/a'", true, "/flux-shell"},
		{"'/a', '/flux-shell'", false, "/flux-shell"},
		{"'/a', '/ours/imp-shell'", false, "/ours/imp-shell"},
		{"'/a', '/b'", false, "/a"},
		{"", false, "/ours/imp-shell"},
	} {
		e := examOf(t, "exec.allowed-shells = ["+c.allowed+"]", "{}")
		if !c.hasFlux {
			e.flux.Config = nil
		}
		if got := e.trialShell(); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

// Package admin tests, from outside, what an administrator meets: doctor,
// config, explain, the manuals, completion, the README and the packages.
package admin

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"imp/internal/doctor/checklist"
	. "imp/test/testbed"
)

func TestMain(m *testing.M) { Main(m, StartSyslog) }

const (
	auditTable = "[audit]\npath = \"" + AuditFile + "\"\n"
	// healthy ends inside [exec], so that a test can append keys to it.
	healthy = auditTable + "[exec]\nallowed-users = [\"flux\"]\nallowed-shells = [\"" + Shell + "\"]\n"
)

func client(t *testing.T, user User, stdin string, args ...string) Result {
	t.Helper()
	return Run(t, user.Command(Client, args...), stdin)
}

// Short names for what nearly every line here uses.
var sh, alter, build, read, requireAll, firstGroups = Sh, Alter, Build, ReadFile, RequireAll, FirstGroups

// launch has the owner launch input for real.
func launch(t *testing.T, owner User, shell, input string) Result {
	t.Helper()
	return client(t, owner, input, "exec", "--shell", shell)
}

// findings are what doctor or explain printed with --json.
type findings []checklist.Finding

// parseFindings also requires the exit status, "ok" and the faults to agree.
func parseFindings(t *testing.T, r Result) findings {
	t.Helper()
	var report struct {
		V        int      `json:"v"`
		OK       bool     `json:"ok"`
		Findings findings `json:"findings"`
	}
	if err := json.Unmarshal([]byte(r.Stdout), &report); err != nil || report.V != 1 || r.Stderr != "" {
		t.Fatalf("%v: %+v", err, r)
	}
	if faults := len(report.Findings.with(checklist.Fault)); report.OK != (faults == 0) || r.Status.ExitStatus() != min(faults, 1) {
		t.Fatalf("%d faults, but %+v", faults, r)
	}
	return report.Findings
}

func doctor(t *testing.T, user User, args ...string) findings {
	t.Helper()
	return parseFindings(t, client(t, user, "", append([]string{"doctor", "--json"}, args...)...))
}

func (all findings) with(status checklist.Status) findings {
	return slices.DeleteFunc(slices.Clone(all), func(f checklist.Finding) bool { return f.Status != status })
}

func (all findings) find(t *testing.T, check string, status checklist.Status, phrase string) checklist.Finding {
	t.Helper()
	for _, f := range all.with(status) {
		if f.Check == check && strings.Contains(f.Detail+"; hint: "+f.Hint, phrase) {
			return f
		}
	}
	t.Fatalf("no %s of %s with %q in:\n%s", status, check, phrase, all)
	return checklist.Finding{}
}

func (all findings) require(t *testing.T, faults, warnings int) {
	t.Helper()
	if len(all.with(checklist.Fault)) != faults || len(all.with(checklist.Warning)) != warnings {
		t.Fatalf("want %d faults and %d warnings in:\n%s", faults, warnings, all)
	}
}

func (all findings) String() (text string) {
	for _, f := range all {
		text += fmt.Sprintln(f)
	}
	return text
}

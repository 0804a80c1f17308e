package doctor

import (
	"errors"
	"os"
	"strings"
	"testing"

	"imp/internal/config"
	"imp/internal/doctor/checklist"
	"imp/internal/doctor/fluxsite"
)

// examOf returns the exam of a node with those settings, where Flux has that config, and no broker runs.
// In both, IMP stands for this IMP's path.
func examOf(t *testing.T, settings, flux string) *exam {
	t.Helper()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	e := &exam{Node: Node{Imp: self, Shell: "/ours/imp-shell"}, config: config.Default()}
	if err := e.config.Merge(config.File{Path: "/imp.toml"}, []byte(settings)); err != nil {
		t.Fatal(err)
	}
	files, err := fluxsite.ParseConfig(strings.ReplaceAll(flux, "IMP", self))
	if err != nil {
		t.Fatal(err)
	}
	e.flux = fluxsite.Site{Owner: "flux", Shell: "/flux-shell", Config: files, Files: files,
		BrokerErr: errors.New("no broker")}
	return e
}

// requireOnly requires one finding, with that status and phrase, or none if there is no phrase.
func requireOnly(t *testing.T, e *exam, status checklist.Status, phrase string) {
	t.Helper()
	if len(e.Findings) != min(1, len(phrase)) {
		t.Fatalf("want %q alone, got %q", phrase, e.Findings)
	}
	for _, f := range e.Findings {
		if f.Status != status || !strings.Contains(f.Detail+" "+f.Hint, phrase) {
			t.Errorf("want a %s with %q, got %q", status, phrase, f)
		}
	}
}

const (
	execTable   = "[exec]\nallowed-users = ['flux']\nallowed-shells = ['/flux-shell']\n"
	prologTable = "[run.prolog]\nallowed-users = ['flux']\npath = '/bin/true'\n"
)

func TestWhichImpFluxCalls(t *testing.T) {
	for _, c := range []struct {
		running, inFiles string
		leader           bool
		status           checklist.Status
		says             string
	}{
		{"IMP", "IMP", true, ok, ""},
		{"IMP", "/bin/sh", false, ok, ""},
		{"IMP", "/bin/sh", true, warning, "will stop using"},
		{"/bin/sh", "IMP", true, warning, "still uses /bin/sh"},
		{"/bin/sh", "/bin/sh", true, warning, "/bin/sh, another IMP"},
		{"/no/flux-imp", "/no/flux-imp", true, warning, "does not exist"},
		{"", "", true, warning, `set imp = "/ours/flux-imp"`},
	} {
		e := examOf(t, "", `{"exec": {"imp": "`+c.running+`"}}`)
		e.flux.Files = examOf(t, "", `{"exec": {"imp": "`+c.inFiles+`"}}`).flux.Files
		e.flux.Broker = &fluxsite.Broker{Leader: c.leader}
		if switched := e.checkFluxImp(e.Check("flux")); switched != (c.running == "IMP") {
			t.Errorf("%+v: switched is %v", c, switched)
		}
		requireOnly(t, e, c.status, c.says)
	}
}

func TestWhatRefusesFluxsJobs(t *testing.T) {
	const bgexec = `{"exec": {"service": "sdexec", "method": "bgexec"}}`
	for _, c := range []struct {
		settings, flux string
		status         checklist.Status
		says           string
	}{
		{execTable, "{}", ok, ""},
		{"", "{}", fault, "no file has [exec]"},
		{strings.Replace(execTable, "'flux'", "'bob'", 1), "{}", fault, "exec.allowed-users lacks flux"},
		{strings.Replace(execTable, "/flux-shell", "/other", 1), "{}", fault, `allowed-shells = ["/other", "/flux-shell"]`},
		{execTable + "require-claims = ['once']", "{}", fault, "Flux makes no claims"},
		{execTable + "allowed-environment = ['FLUX_*']", "{}", fault, `allowed-environment = ["FLUX_*", "LUA_*"]`},
		{execTable, bgexec, warning, "set kill-leftovers = true"},
		{execTable + "kill-leftovers = true", bgexec, ok, ""},
		{execTable, `{"exec": {"method": "bgexec"}}`, ok, ""},
	} {
		e := examOf(t, c.settings, c.flux)
		e.checkFluxJobs(e.Check("flux"), fault)
		requireOnly(t, e, c.status, c.says)
	}
}

func TestWhatFluxsStepsNeed(t *testing.T) {
	const perilog = `"plugins": [{"load": "perilog.so"}], `
	for _, c := range []struct {
		settings, manager string
		status            checklist.Status
		says              string
	}{
		{prologTable, perilog + `"prolog": {}`, ok, ""},
		{prologTable, perilog + `"epilog": {}`, fault, "no file has [run.epilog]"},
		{"", `"prolog": {}`, skipped, "does not load perilog.so"},
		{"", `"housekeeping": {}`, fault, "no file has [run.housekeeping]"},
		{"", `"housekeeping": {"command": ["IMP", "run", "tidy"]}`, fault, "no file has [run.tidy]"},
		{"", `"housekeeping": {"command": ["/usr/bin/logger", "run", "ended"]}`, ok, ""},
		{"", perilog + `"prolog": {"command": ["wrap", "-e", "/c/flux-imp,run,prolog"]}`, warning, "through /c/flux-imp"},
		{strings.Replace(prologTable, "'flux'", "'bob'", 1), perilog + `"prolog": {}`, fault, "run.prolog.allowed-users lacks flux"},
	} {
		e := examOf(t, execTable+c.settings, `{"job-manager": {`+c.manager+`}}`)
		e.checkFluxSteps(e.Check("flux"), fault)
		requireOnly(t, e, c.status, c.says)
	}
}

func TestNoNewPrivsWithoutABroker(t *testing.T) {
	for _, c := range []struct {
		service        string
		set, runsSteps bool
		status         checklist.Status
		says           string
	}{
		{"rexec", false, false, skipped, "NoNewPrivs are unknown"},
		{"rexec", true, false, fault, "has NoNewPrivileges"},
		{"sdexec", true, false, skipped, "NoNewPrivs are unknown"},
		{"sdexec", true, true, fault, "has NoNewPrivileges"},
	} {
		e := examOf(t, "", `{"exec": {"service": "`+c.service+`"}}`)
		e.flux.Unit.NoNewPrivileges = c.set
		e.checkNoNewPrivs(e.Check("flux"), c.runsSteps)
		requireOnly(t, e, c.status, c.says)
	}
}

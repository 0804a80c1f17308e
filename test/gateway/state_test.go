package gateway

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	tb "imp/test/testbed"
)

func (s *site) serveAsRoot(settings, until string) {
	s.t.Helper()
	s.startAs(tb.Root, settings).awaitLog(until)
	s.stop(syscall.SIGTERM)
}

func TestTheServiceTakesOverFromRoot(t *testing.T) {
	for _, folder := range []string{"made by the run", "made before"} {
		t.Run(folder, func(t *testing.T) {
			s := newSite(t)
			if folder == "made by the run" {
				tb.Must(t, os.Remove(s.path("state")))
			}
			r := s.startReceiver(nil)
			appendTrail(t, `{"v":1,"event":"start","id":"not fit"}`, unsignedRecords(0, 1)[0])
			s.serveAsRoot(r.table("billing"), "delivered connector=billing id=0-start")
			if foreign := must(exec.Command("find", s.path("state"), "!", "-user", service.Name).Output()); len(foreign) > 0 {
				t.Errorf("root has left %s", foreign)
			}
			s.run("", "serve", "--config", "gateway.toml", "--check").OK(t)
			appendTrail(t, unsignedRecords(1, 1)...)
			s.start(r.table("billing"))
			if got := ids(r.await(2)); got[1] != "1-start" {
				t.Errorf("got %q", got)
			}
		})
	}
}

func TestStateThatTheServiceCannotUseIsNotOK(t *testing.T) {
	s := newSite(t)
	r := s.startReceiver(nil)
	appendTrail(t, `{"v":1,"event":"start","id":"not fit"}`, unsignedRecords(0, 1)[0])
	s.start(r.table("billing")).awaitLog("delivered")
	s.stop(syscall.SIGTERM)
	tb.WriteFile(t, "/etc/flux/imp-gateway.toml", strings.NewReplacer(`= "key`, `= "`+s.path("key"), `= "clients`, `= "`+s.path("clients"),
		`= "state`, `= "`+s.path("state")).Replace(string(must(os.ReadFile(s.path("gateway.toml"))))), 0o644)
	tb.Must(t, os.Mkdir(s.path("state/lost+found"), 0o700))
	sh := func(script string) { tb.Run(t, tb.Root.Command("sh", "-euc", script), "").OK(t) }
	for _, part := range []string{"", "/lock", "/connector", "/connector/billing/progress.json", "/connector/billing/resend", "/connector/billing/refused/*"} {
		s.run("", "serve", "--check").OK(t)
		sh("chown root: " + s.path("state") + part)
		cause := "imp-gateway cannot use " + s.path("state") + strings.TrimSuffix(part, "*")
		tb.Run(t, s.serveCommand("--check"), "").Refused(t, cause)
		if found := s.run("", "doctor", "--json"); found.Status == 0 || !strings.Contains(found.Stdout, cause) {
			t.Errorf("with %q root's, doctor says:\n%s", part, found.Stdout)
		}
		if part == "/lock" {
			tb.Run(t, s.serveCommand(), "").Refused(t, "permission denied", "hint: imp-client serve --check")
		}
		check := s.run("", "serve", "--check")
		check.Refused(t, cause)
		_, mend, _ := strings.Cut(check.Stderr, "hint: ")
		sh(mend)
	}
	tb.Run(t, s.serveCommand("--check"), "").OK(t)

	tb.Must(t, os.Chmod(s.path("key.pem"), 0o600))
	if said := s.run("", "serve", "--check").Stderr; !strings.Contains(said, "imp-gateway cannot read "+s.path("key.pem")) {
		t.Errorf("of a key that only root can read, --check says %q", said)
	}
	tb.Must(t, os.Truncate(s.path("state/connector/billing/progress.json"), 1))
	if said := s.run("", "serve", "--check"); said.Status == 0 || !strings.Contains(said.Stderr, "progress.json is damaged") {
		t.Errorf("got %+v", said)
	}
}

func TestStateThatCannotBeMadeIsNotOK(t *testing.T) {
	s := newSite(t)
	s.start(s.startReceiver(nil).table("billing"))
	s.stop(syscall.SIGTERM)
	roots := tb.TempDir(t)
	for _, dir := range []string{roots + "/state", roots + "/no/such/state"} {
		tb.WriteFile(t, "/etc/flux/imp-gateway.toml", strings.NewReplacer(`= "key`, `= "`+s.path("key"), `= "clients`, `= "`+s.path("clients"),
			`= "state`, `= "`+dir).Replace(string(must(os.ReadFile(s.path("gateway.toml"))))), 0o644)
		asService := func() tb.Result { return tb.Run(t, service.Command(tb.Client, "serve", "--check"), "") }
		cause := "imp-gateway cannot make " + dir
		if found := s.run("", "doctor", "--json"); found.Status == 0 || !strings.Contains(found.Stdout, cause) {
			t.Errorf("doctor says:\n%s", found.Stdout)
		}
		// Root can make one folder, so then it only warns.
		if r := s.run("", "serve", "--check"); !strings.Contains(r.Stderr, cause) || (r.Status == 0) != (dir == roots+"/state") {
			t.Errorf("as root: %+v", r)
		}
		check := asService()
		check.Refused(t, cause)
		_, mend, _ := strings.Cut(check.Stderr, "hint: ")
		tb.Run(t, tb.Root.Command("sh", "-euc", mend), "").OK(t)
		asService().OK(t)
	}
}

package gateway

import (
	"fmt"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	tb "imp/test/testbed"
)

func TestUnderSystemd(t *testing.T) {
	s := newSite(t)
	r := s.startReceiver(nil)
	free := must(net.Listen("tcp", "127.0.0.1:0"))
	s.address = free.Addr().String()
	free.Close()
	// The shipped file, with the default paths.
	example := string(must(os.ReadFile(tb.Checkout() + "/etc/imp-gateway.toml")))
	tb.WriteFile(t, "/etc/flux/imp-gateway.toml", strings.NewReplacer("#verify", "verify", "#audit", "audit").Replace(example)+r.table("billing"), 0o644)
	tb.Must(t, os.RemoveAll("/etc/flux/imp-gateway"))
	tb.Must(t, os.Symlink(s.dir, "/etc/flux/imp-gateway"))
	defer os.Remove("/etc/flux/imp-gateway")
	defer os.RemoveAll("/var/lib/imp-gateway")

	const unit = "imp-gateway.service"
	systemd := tb.StartSystemd(t)
	tb.WriteFile(t, systemd.Units+"/imp-gateway.socket.d/port.conf", "[Socket]\nListenStream=\nListenStream="+s.address+"\n", 0o644)
	tb.WriteFile(t, systemd.Units+"/"+unit+".d/quick.conf", "[Service]\nWatchdogSec=2\nRestartSec=0\nWatchdogSignal=SIGKILL\n", 0o644)
	systemd.Control(t, "daemon-reload")
	systemd.Control(t, "start", "imp-gateway.socket")
	if state := systemd.Property(t, unit, "ActiveState"); state != "inactive" {
		t.Fatalf("before any call, the service is %s", state)
	}
	j := tb.Guest.Sign(t, "{}")
	s.expect(s.client("portal"), postVerify, tb.Input(j), 200, "alice")
	tb.Eventually(t, "it is ready", func() bool { return systemd.Property(t, unit, "ActiveState") == "active" })
	launch(t, j)
	if p := r.await(2)[1]; p.Header.Get("X-Imp-Check") != "verified" {
		t.Errorf("got %s", p.Body)
	}

	pid := systemd.Property(t, unit, "MainPID")
	status := tb.Run(t, systemd.Command("cat", "/proc/"+pid+"/status", "/proc/"+pid+"/mounts"), "").OK(t)
	for _, want := range []string{fmt.Sprint("Uid:\t", service.ID), "NoNewPrivs:\t1", "Seccomp:\t2", "CapBnd:\t0000000000000000", "/var/log tmpfs ro,"} {
		if !strings.Contains(status, want) {
			t.Errorf("the sandbox lacks %q:\n%s", want, status)
		}
	}
	s.addClient("portal")
	systemd.Control(t, "reload", unit)
	s.awaitStatus("portal", tb.Input(j), 200)

	time.Sleep(3 * time.Second) // longer than the watchdog
	if now := systemd.Property(t, unit, "MainPID"); now != pid {
		t.Fatalf("a healthy gateway was replaced: pid %s, then %s", pid, now)
	}
	systemd.Control(t, "kill", "--signal=STOP", unit)
	s.expect(s.client("portal"), postVerify, tb.Input(j), 200, "alice") // the socket holds the call for its successor
	if restarts := systemd.Property(t, unit, "NRestarts"); restarts != "1" {
		t.Errorf("%s restarts", restarts)
	}
	systemd.Control(t, "stop", unit)
	if result := systemd.Property(t, unit, "Result"); result != "success" {
		t.Errorf("the service stopped with %s", result)
	}
	journal := tb.Run(t, systemd.Command("journalctl", "--no-pager", "--identifier", "imp-gateway"), "").OK(t)
	if !strings.Contains(journal, "msg=delivered connector=billing id="+r.received()[0].id) {
		t.Errorf("the journal has:\n%s", journal)
	}
}

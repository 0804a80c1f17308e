package gateway

import (
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	tb "imp/test/testbed"
)

const unit = "imp-gateway.service"

func setWatchdog(t *testing.T, systemd *tb.Systemd, span string) {
	tb.WriteFile(t, systemd.Units+"/"+unit+".d/watchdog.conf",
		"[Unit]\nStartLimitIntervalSec=0\n[Service]\nRestartSec=0\nWatchdogSignal=SIGKILL\nWatchdogSec="+span+"\n", 0o644)
	systemd.Control(t, "daemon-reload")
}

func TestUnderSystemd(t *testing.T) {
	s := newSite(t)
	r := s.startReceiver(nil)
	free := must(net.Listen("tcp", "127.0.0.1:0"))
	s.address = free.Addr().String()
	free.Close()
	// The shipped file, with the default paths.
	example := string(must(os.ReadFile(tb.Checkout() + "/etc/imp-gateway.toml")))
	tb.WriteFile(t, "/etc/flux/imp-gateway.toml", strings.NewReplacer("#verify", "verify", "#audit", "audit", "#timeout = 10", "timeout = 3600").Replace(example)+r.table("billing"), 0o644)
	tb.Must(t, os.RemoveAll("/etc/flux/imp-gateway"))
	tb.Must(t, os.Symlink(s.dir, "/etc/flux/imp-gateway"))
	defer os.Remove("/etc/flux/imp-gateway")
	defer os.RemoveAll("/var/lib/imp-gateway")

	systemd := tb.StartSystemd(t)
	tb.WriteFile(t, systemd.Units+"/imp-gateway.socket.d/port.conf", "[Socket]\nListenStream=\nListenStream="+s.address+"\n", 0o644)
	setWatchdog(t, systemd, "1h") // which no stall of this machine outlasts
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

	tb.Eventually(t, "the journal has the delivery", func() bool {
		journal := tb.Run(t, systemd.Command("journalctl", "--no-pager", "--identifier", "imp-gateway"), "").OK(t)
		return strings.Contains(journal, "msg=delivered connector=billing id="+r.received()[0].id)
	})
	if now := systemd.Property(t, unit, "MainPID"); now != pid {
		t.Fatalf("the reload replaced the gateway: pid %s, then %s", pid, now)
	}
	systemd.Control(t, "stop", unit)
	if result := systemd.Property(t, unit, "Result"); result != "success" {
		t.Errorf("the service stopped with %s", result)
	}
	s.checkWatchdog(t, systemd, tb.Input(j))
}

// checkWatchdog allows for a stall, after which systemd rightly replaces a
// healthy gateway: it asks only that one of them outlives the watchdog's span.
func (s *site) checkWatchdog(t *testing.T, systemd *tb.Systemd, request string) {
	setWatchdog(t, systemd, "1s")
	s.awaitStatus("portal", request, 200)
	var pid string
	tb.Eventually(t, "a gateway has fed the watchdog for twice its span", func() bool {
		pid = systemd.Property(t, unit, "MainPID")
		fed, _ := strconv.Atoi(systemd.Property(t, unit, "WatchdogTimestampMonotonic"))
		ready, _ := strconv.Atoi(systemd.Property(t, unit, "ActiveEnterTimestampMonotonic"))
		return pid != "0" && time.Duration(fed-ready)*time.Microsecond > 2*time.Second
	})
	tb.Run(t, systemd.Command("kill", "-STOP", pid), "") // it fails only if that one is gone already
	s.awaitStatus("portal", request, 200)                // the socket holds the call for its successor
	if now := systemd.Property(t, unit, "MainPID"); now == pid {
		t.Errorf("the stopped gateway, pid %s, was not replaced", pid)
	}
}

package machine

import (
	"bytes"
	"strings"
	"syscall"
	"testing"
	"time"

	tb "imp/test/testbed"
)

// Only the directory knows carol, and that alice is also called asmith (guest/people.ldif).
var carol = tb.User{Name: "carol", ID: 62001}

func revoke(t *testing.T, who string) {
	t.Helper()
	site(t, "[exec.revoked]\n"+who+" = "+time.Now().Add(time.Minute).UTC().Format(time.RFC3339))
}

func lookUpIn(t *testing.T, sources string) {
	t.Helper()
	tb.WriteFile(t, "/etc/nsswitch.conf", "passwd: "+sources+"\ngroup: "+sources+"\nhosts: files\n", 0o644)
}

func TestDirectory(t *testing.T) {
	tb.WriteFile(t, "/etc/sssd/sssd.conf", read("/vm/guest/sssd.conf"), 0o600)
	lookUpIn(t, "files sss")
	change(t, "mkdir -p /var/lib/sss/{db,mc,pipes/private,pubconf} /var/log/sssd; systemctl start slapd sssd", "systemctl stop sssd slapd")
	await(t, "getent passwd carol")
	site(t)
	ofCarol, ofAlice := sign(t, carol, ""), sign(t, alice, "")

	t.Run("up", func(t *testing.T) {
		expect(t, launch(t, ofCarol, "id").OK(t), `uid=62001\(carol\) gid=62001\(carol\) groups=62001\(carol\),62010\(physics\)\n`)
		for _, who := range []string{"carol", "62001"} {
			revoke(t, who)
			launch(t, ofCarol, "id").Refused(t, "revoked")
		}
		revoke(t, "asmith")
		launch(t, ofAlice, "id").Refused(t, "revoked")
		revoke(t, "carol")
		expect(t, tb.Run(t, tb.Root.Command("imp-client", "doctor", "--json"), "").Stdout, `.*carol[^}]*"hint":[^}]*62001.*`)
		revoke(t, "nosuchuser")
		expect(t, launch(t, ofAlice, "id -un").OK(t), "alice\n")
	})

	t.Run("hung", func(t *testing.T) {
		change(t, "systemctl kill --signal=STOP sssd", "systemctl kill --signal=CONT sssd")
		for sig, want := range map[syscall.Signal]syscall.Signal{syscall.SIGTERM: syscall.SIGTERM, syscall.SIGUSR1: syscall.SIGKILL} {
			cancelDuringLookup(t, ofCarol, sig, want)
		}
	})

	t.Run("stopped", func(t *testing.T) {
		root(t, "systemctl stop sssd")
		launch(t, ofCarol, "id").Refused(t, "62001", "lookup")
		expect(t, launch(t, ofAlice, "id -un").OK(t), "alice\n")
		revoke(t, "asmith")
		launch(t, ofAlice, "id").Refused(t, "asmith", "lookup failed")
		// With a source after sss, glibc hides the outage. A uid holds even so.
		for _, sources := range []string{"files sss", "files sss systemd"} {
			lookUpIn(t, sources)
			revoke(t, "61002")
			launch(t, ofAlice, "id").Refused(t, "revoked")
			revoke(t, "62001")
			expect(t, launch(t, ofAlice, "id -un").OK(t), "alice\n")
		}
	})
}

// cancelDuringLookup requires that all of the IMP goes while sssd stays stopped.
func cancelDuringLookup(t *testing.T, j string, sig, want syscall.Signal) {
	t.Helper()
	// Each client that sssd has not accepted adds a line with its socket's name.
	clients := func() int { return strings.Count(read("/proc/net/unix"), "/sss/pipes/nss") }
	before := clients()
	var output bytes.Buffer
	cmd := tb.Owner.Command(imp, "exec", "/bin/sh", "-c", "echo ran")
	cmd.Stdin, cmd.Stdout = strings.NewReader(tb.Input(j)), &output
	tb.Must(t, cmd.Start())
	tb.Eventually(t, "the IMP asks sssd", func() bool { return clients() > before })
	tb.Must(t, cmd.Process.Signal(sig))
	// Wait also waits for whoever holds stdout.
	if status := tb.Wait(t, cmd); status.Signal() != want || output.Len() > 0 {
		t.Fatalf("after %v: wait status %#x, output %q", sig, int(status), &output)
	}
	await(t, "! pgrep -U 61001")
}

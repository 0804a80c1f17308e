package admin

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
	"time"

	"imp/internal/cli/signing"
	"imp/internal/doctor/checklist"
	"imp/internal/envelope"
	"imp/internal/munge"
	. "imp/test/testbed"
)

func explain(t *testing.T, as, owner User, shell, input string) findings {
	t.Helper()
	return parseFindings(t, client(t, as, input, "explain", "--json", "--owner", owner.Name, "--shell", shell))
}

// The first fault that explain finds must be the monitor's reason, in its words.
func TestExplainAgreesWithTheMonitor(t *testing.T) {
	sign := func(user User, flags ...string) string { return user.Sign(t, "", append(flags, "--", "true")...) }
	good, parts := sign(Guest), strings.Split(sign(Other), ".")
	tampered := strings.Replace(good, strings.Split(good, ".")[1], parts[1][4:], 1)
	foreign, err := signing.Signer{Mechanism: envelope.Munge, Munge: munge.Realm{Socket: NewMunged(t).Socket}}.Sign(nil, envelope.Claims{})
	Must(t, err)
	malformed, err := signing.Signer{Mechanism: envelope.Munge, Munge: munge.Realm{}}.Sign(nil, envelope.Claims{Once: new(true)})
	Must(t, err)
	brief := sign(Guest, "--ttl", "1s")
	time.Sleep(2100 * time.Millisecond)
	allow := func(shell string) string { return strings.Replace(healthy, Shell, shell, 1) }
	private := WriteFile(t, TempDir(t)+"/shell", "#!/bin/sh\n", 0o700)

	for _, c := range []struct {
		check, input, config, shell, script, undo string
		owner                                     *User
	}{
		{input: good},
		{input: Input(good) + "\r\n"},
		{input: sign(Guest, "--recipient", "flux", "--shell", Shell, "--ttl", "1h", "--once")},
		{input: good, config: allow("true"), shell: "true"},
		{input: sign(Owner, "--mechanism", "none"), config: healthy + "[sign]\nallowed-types = [\"none\"]"},
		{input: `{"J": "` + good + `", "options": {"DevicePolicy": "closed"}}`},
		{check: "setuid", input: good, script: "chmod u-s " + Imp, undo: "chmod u+s " + Imp},
		{check: "owner", input: good, owner: &Root, config: strings.Replace(healthy, "flux", "root", 1)},
		{check: "allowed-users", input: good, owner: &Other},
		{check: "signature", input: tampered},
		{check: "signature", input: string(foreign)},
		{check: "signature", input: sign(Guest, "--mechanism", "none")},
		{check: "signature", input: good, config: healthy + "[sign]\nmax-ttl = 1"},
		{check: "claims", input: string(malformed)},
		{check: "guest", input: sign(User{ID: 61999})},
		{check: "guest is not root", input: sign(Root)},
		{check: "allowed-shells", input: good, shell: "/bin/sh"},
		{check: "revoked", input: good, config: healthy + "revoked.alice = 2999-01-01T00:00:00Z"},
		{check: "require-claims", input: good, config: healthy + `require-claims = ["once"]`},
		{check: "claim recipient", input: sign(Guest, "--recipient", "bob")},
		{check: "claim shell", input: sign(Guest, "--shell", "/other")},
		{check: "claim expires", input: brief},
		{check: "devices", input: `{"J": "` + good + `", "options": {"DevicePolicy": "open"}}`},
		{check: "shell", input: good, config: allow("/no/shell"), shell: "/no/shell"},
		{check: "shell", input: good, config: allow("no-shell"), shell: "no-shell"},
		{check: "shell", input: good, config: allow(private), shell: private},
		{check: "audit", input: good, script: "chmod g+w /var/log/imp", undo: "chmod g-w /var/log/imp"},
	} {
		t.Run(cmp.Or(c.check, "launch"), func(t *testing.T) {
			Configure(t, cmp.Or(c.config, healthy))
			alter(t, c.script, c.undo)
			owner, shell := *cmp.Or(c.owner, &Owner), cmp.Or(c.shell, Shell)
			before := snapshot(t)
			found := explain(t, Root, owner, shell, c.input)
			if after := snapshot(t); after != before {
				t.Errorf("explain changed the node from\n%s\nto\n%s", before, after)
			}
			real := Run(t, NewCgroup(t, "imp-shell").Place(owner.Command(Client, "exec", "--shell", shell)), c.input)
			if c.check == "" {
				found.require(t, 0, 0)
				real.OK(t)
				return
			}
			found.require(t, 1, 0)
			f := found.find(t, c.check, checklist.Fault, "")
			reason, _, _ := strings.Cut(f.Detail, " s ago") // and the clock moves on
			reason, _, _ = strings.Cut(strings.TrimRight(reason, "0123456789"), ", and it is")
			if real.Status == 0 || !strings.Contains(real.Stderr, reason) {
				t.Errorf("explain says %q, and the monitor %+v", f.Detail, real)
			}
		})
	}
}

func TestExplainDoesNotUseUpOnce(t *testing.T) {
	Configure(t, healthy)
	marker := TempDir(t) + "/marker"
	WriteFile(t, marker, "", 0o666)
	j := Guest.Sign(t, "", "--once", "--", "sh", "-c", "echo ran >> "+marker)
	sh(t, "rm -r /var/lib/imp")
	explain(t, Root, Owner, Shell, j).find(t, "claim once", checklist.OK, "not launched")
	sh(t, "test ! -e /var/lib/imp; test ! -s "+marker)

	launch(t, Owner, Shell, j).OK(t)
	f := explain(t, Root, Owner, Shell, j).find(t, "claim once", checklist.Fault, "already")
	launch(t, Owner, Shell, j).Refused(t, f.Detail)
	unprivileged := client(t, Owner, j, "explain", "--owner", "flux", "--shell", Shell).OK(t)
	requireAll(t, unprivileged, "skipped  claim once", "unless a skipped check refuses it")
}

func TestExplainListsEveryReason(t *testing.T) {
	Configure(t, healthy)
	file := WriteFile(t, TempDir(t)+"/job.J", Guest.Sign(t, "", "--recipient", "flux", "--shell", "\x1b[2J", "--", "echo", "secret")+"\n", 0o644)
	r := client(t, Guest, "", "explain", file, "--owner", fmt.Sprint(Other.ID), "--shell", "/bin/sh")
	requireAll(t, r.Stdout, "fault    allowed-users", "fault    allowed-shells", "fault    claim recipient", "fault    claim shell",
		"ok       signature", "alice, uid 61002", "This node would refuse the job.\n")
	if r.Status.ExitStatus() != 1 || strings.Contains(r.Stdout, "\x1b") || strings.Contains(r.Stdout, "secret") {
		t.Errorf("got %+v", r)
	}
	requireAll(t, client(t, Guest, Guest.Sign(t, "{}"), "explain", "--owner", "flux", "--shell", Shell).OK(t), "\nThis node would launch the job.\n")
}

func TestExplainRefusesBadInput(t *testing.T) {
	Configure(t, healthy)
	j := Guest.Sign(t, "{}")
	client(t, Guest, j, "explain", "--owner", "flux").Failed(t, 2, "--shell required")
	client(t, Guest, j, "explain", "--owner", "fulx", "--shell", Shell).Refused(t, `"fulx": no such user`)
	client(t, Guest, j, "explain", "--owner", "61999", "--shell", Shell).Refused(t, "61999: no such user")
	client(t, Guest, "", "explain", "--owner", "flux", "--shell", Shell).Refused(t, "no J was given")
	client(t, Guest, "```\n"+j+"\n```\n", "explain", "--owner", "flux", "--shell", Shell).Refused(t, "J alone")
	WriteFile(t, ConfigFile, healthy, 0o600)
	client(t, Guest, j, "explain", "--owner", "flux", "--shell", Shell).Refused(t, ConfigFile, "as root")
}

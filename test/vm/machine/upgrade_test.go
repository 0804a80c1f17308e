package machine

import (
	"os"
	"slices"
	"testing"

	tb "imp/test/testbed"
)

func TestUpgradeWhileAJobRuns(t *testing.T) {
	if _, err := os.Stat("/vm/release.deb"); err != nil {
		t.Skip("there is no package of the first release here")
	}
	const purge = "dpkg --purge imp; rm -rf /var/log/imp /var/lib/imp; "
	current := as(t, tb.Owner, "imp version")
	change(t, purge+"dpkg --install /vm/release.deb", purge+"dpkg --install /vm/imp.deb")
	expect(t, as(t, tb.Owner, "imp version"), `.*g57da5ae.*`)
	config := read(tb.ConfigFile) + execTable + "[exec.revoked]\nbob = 2100-01-01T00:00:00Z\n"
	tb.Must(t, os.WriteFile(tb.ConfigFile, []byte(config), 0))
	root(t, "chown root:flux /usr/bin/imp; chmod 4750 /usr/bin/imp")
	r := startReceiver(t)
	change(t, setUpGateway, removeGateway)
	spent, queued := sign(t, alice, "--once"), sign(t, alice, "--once")
	launch(t, spent, "true").OK(t)
	ids := []string{r.awaitLast()}
	j := startShell(t, confined(t))

	root(t, "dpkg --force-confold --install /vm/imp.deb")

	if now := as(t, tb.Owner, "imp version"); now != current || read(tb.ConfigFile) != config {
		t.Fatalf("the upgrade gave %s, with the config\n%s", now, read(tb.ConfigFile))
	}
	expect(t, root(t, "systemctl is-enabled imp-sweep.timer; systemctl is-active imp-sweep.timer"), "enabled\nactive")
	expect(t, root(t, "stat -c '%U:%G %a' /usr/bin/imp"), "root:flux 4750")
	expect(t, root(t, "readlink /proc/$(systemctl show --value -p MainPID imp-gateway)/exe"), "/usr/bin/imp-client")
	expect(t, root(t, "readlink /proc/"+j.property("MainPID")+"/exe"), `/usr/bin/imp.* \(deleted\)`)
	j.isConfined()
	launch(t, spent, "true").Refused(t, "once")
	launch(t, sign(t, bob, ""), "true").Refused(t, "revoked")
	launch(t, queued, "true").OK(t)
	ids = append(ids, r.awaitLast())
	j.stdin.Write([]byte("exit 7\n"))
	j.exits(7)
	ids = append(ids, r.awaitLast())

	expect(t, outcomes(t), "ok failed refused refused ok")
	gatewayServes(t, ids[0])
	if got := r.received(); !slices.Equal(got, ids) {
		t.Fatalf("delivered %q, want %q", got, ids)
	}
}

package machine

import (
	"testing"

	tb "imp/test/testbed"
)

// doctorSays returns doctor's text on one line, whatever its exit status.
func doctorSays(t *testing.T, flags string) string {
	t.Helper()
	return root(t, "{ imp-client doctor "+flags+" || true; } | tr -s ' \n' ' '")
}

// doctorAsksFlux needs the system instance of guest/flux-setup, and leaves it running.
func doctorAsksFlux(t *testing.T) {
	const dropIn = "/etc/systemd/system/flux.service.d/doctor.conf"
	const restart = "systemctl daemon-reload; systemctl restart flux"
	t.Run("a trial", func(t *testing.T) {
		said := doctorSays(t, "--launch alice")
		expect(t, said, ".*ok launch flux launched [^ ]*flux-shell as alice.*")
		expect(t, said, ".*faults: 0, warnings: 0, skipped: 0 ")
	})

	t.Cleanup(func() { root(t, restart); await(t, fluxIsIdle) })
	tb.WriteFile(t, "/etc/flux/unused/a.toml", "exec.imp = '/bin/true'\n", 0o644)
	tb.WriteFile(t, dropIn, "[Service]\nEnvironment=FLUX_CONF_DIR=/etc/flux/unused\nRestrictRealtime=yes\n", 0o644)
	root(t, "systemctl daemon-reload; systemctl stop flux")
	t.Run("the unit's option beats its variable", func(t *testing.T) {
		expect(t, doctorSays(t, ""), ".*ok flux [^ ]*/system/conf.d has Flux start jobs.*skipped flux no broker answers.*")
	})
	t.Run("a setting that implies NoNewPrivileges", func(t *testing.T) {
		root(t, restart)
		await(t, fluxIsIdle)
		// Only some versions of systemd imply it.
		if root(t, "grep NoNewPrivs /proc/$(flux getattr broker.pid)/status") == "NoNewPrivs:\t1" {
			expect(t, doctorSays(t, ""), ".*fault flux the broker runs with NoNewPrivs.*")
		} else {
			expect(t, doctorSays(t, ""), ".*faults: 0,.*")
		}
	})
	t.Run("NoNewPrivileges for the owner's systemd", func(t *testing.T) {
		const again = "systemctl daemon-reload; systemctl stop flux; systemctl restart user@61001; systemctl start flux"
		t.Cleanup(func() { root(t, again) })
		tb.WriteFile(t, "/etc/systemd/system/user@61001.service.d/doctor.conf", "[Service]\nNoNewPrivileges=yes\n", 0o644)
		root(t, again)
		await(t, fluxIsIdle)
		expect(t, doctorSays(t, ""), ".*fault flux the owner's systemd runs with NoNewPrivs.*")
	})
}

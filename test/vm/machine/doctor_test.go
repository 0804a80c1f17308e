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
	t.Run("a trial", func(t *testing.T) {
		said := doctorSays(t, "--launch alice")
		expect(t, said, ".*ok launch flux launched [^ ]*flux-shell as alice.*")
		expect(t, said, ".*faults: 0, warnings: 0, skipped: 0 ")
	})

	t.Run("NoNewPrivileges for the owner's systemd", func(t *testing.T) {
		const again = "systemctl daemon-reload; systemctl stop flux; systemctl restart user@61001; systemctl start flux"
		t.Cleanup(func() { root(t, again); await(t, fluxIsIdle) })
		tb.WriteFile(t, "/etc/systemd/system/user@61001.service.d/doctor.conf", "[Service]\nNoNewPrivileges=yes\n", 0o644)
		root(t, again)
		await(t, fluxIsIdle)
		expect(t, doctorSays(t, ""), ".*fault flux the owner's systemd runs with NoNewPrivs.*")
	})
}

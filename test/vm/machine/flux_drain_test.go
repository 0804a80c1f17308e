package machine

import (
	"strings"
	"testing"

	tb "imp/test/testbed"
)

// sdexec has a broker start its jobs through the owner's systemd, as the system instance does.
const sdexec = `service = "sdexec"
sdexec-stop-timer-sec = 10
[systemd]
enable = true`

const ownersBus = "export XDG_RUNTIME_DIR=/run/user/61001 DBUS_SESSION_BUS_ADDRESS=unix:path=/run/user/61001/bus"

// Flux drains only for a job of several nodes, so this starts an instance beside the system's.
func twoBrokersWithSdexec(t *testing.T) {
	t.Setenv("FLUX_PREFIX", *fluxPrefix)
	// bgexec lets sdexec pick a random name for the unit, so its jobs have no job cgroup.
	units := map[string]string{"bulk-exec": "imp-shell-[^/\n]*", "bgexec": "[^/\n]*"}
	for _, method := range []string{"bulk-exec", "bgexec"} {
		t.Run(method, func(t *testing.T) {
			flux := tb.Flux{Size: 2, Imp: imp, Config: "method = '" + method + "'\n" + sdexec, Node: ownersBus}.Start(t)
			run := func(t *testing.T, user tb.User, line string) string {
				t.Helper()
				return strings.TrimSpace(flux.Run(t, user, line).OK(t))
			}
			// finish returns a job's exceptions, and then the nodes that are drained.
			finish := func(t *testing.T, id string) string {
				t.Helper()
				return run(t, tb.Root, "flux job wait-event "+id+" clean > /dev/null; flux job eventlog "+id+
					" | sed -n 's/.* exception //p'; echo drained: $(flux resource drain -no {ranks})")
			}
			inUnit := `0::/user.slice/user-61001.slice/user@61001.service/app.slice/` + units[method] + `\.service`
			expect(t, run(t, alice, "flux run -N2 cat /proc/self/cgroup"), inUnit+"\n"+inUnit)

			t.Run("doctor", func(t *testing.T) {
				said := run(t, tb.Root, "FLUX_URI=${FLUX_URI%0}1 imp-client doctor --json --launch alice")
				expect(t, said, `.*"flux launched [^ ]*flux-shell as alice.*`)
				if warned := strings.Contains(said, "set kill-leftovers"); warned != (method == "bgexec") {
					t.Errorf("doctor did not judge by this instance's method: %s", said)
				}
			})
			t.Run("revoked", func(t *testing.T) {
				tb.WriteFile(t, tb.ConfigFile, read(tb.ConfigFile)+"[exec.revoked]\n61002 = 2999-01-01T00:00:00Z\n", 0o644)
				expect(t, finish(t, run(t, alice, "flux submit -N2 true")), `type="exec" severity=0 note="flux-imp: exec: [^\n]* is revoked".*\ndrained:`)
			})
			t.Run("max-ttl", func(t *testing.T) {
				id := run(t, alice, "flux submit -N2 --urgency=hold true")
				tb.WriteFile(t, tb.ConfigFile, read(tb.ConfigFile)+"[sign]\nmax-ttl = 20\n", 0o644)
				run(t, alice, "sleep 21; flux job urgency "+id+" default")
				expect(t, finish(t, id), `type="exec" severity=0 note="flux-imp: exec: [^\n]*max-ttl exceeded.*\ndrained:`)
			})
			t.Run("a broken node", func(t *testing.T) {
				change(t, "chmod o+w "+tb.ConfigFile, "chmod o-w "+tb.ConfigFile)
				id := run(t, alice, "flux submit -N1 --requires=host:n1 true")
				expect(t, finish(t, id), `type="exec" severity=0 note="flux-imp: exec: loading config.*\ndrained: 1`)
				expect(t, run(t, tb.Root, "flux resource drain -no {reason}; flux resource undrain 1"), "flux-imp: exec: loading config.*")
			})
			t.Run("private files that are slow to remove", func(t *testing.T) {
				const disk = "/var/lib/slow"
				change(t, "truncate -s 64M "+disk+".img; mkfs.ext4 -q "+disk+".img; mkdir "+disk+"; mount -o loop "+disk+".img "+disk,
					"fsfreeze -u "+disk+" || true; umount "+disk+"; rm -r "+disk+" "+disk+".img")
				tb.WriteFile(t, "/etc/flux/imp.d/slow.toml", "[exec.private]\ndirs = ['/var/tmp']\nbacking = {'/var/tmp' = '"+disk+"'}\n", 0o644)
				id := run(t, alice, "flux submit -N2 sh -c 'touch /var/tmp/file; until [ -e /run/tmp/go ]; do sleep 0.3; done'")
				await(t, "[ $(find "+disk+" -name file | wc -l) = 2 ]")
				change(t, "fsfreeze -f "+disk+"; touch /run/tmp/go", "rm /run/tmp/go")
				expect(t, finish(t, id), "drained:")
				root(t, "fsfreeze -u "+disk)
				await(t, "! ls "+disk+" | grep -q imp-job && ! pgrep -x flux-imp")
			})
			const daemon = `flux submit -N2 -o pmi=off sh -c "(trap '' TERM; exec setsid sleep 555) <&- >&- 2>&- & `
			const daemons = "[ $(pgrep -cu alice -fx 'sleep 555') = 2 ]"
			t.Run("cancel", func(t *testing.T) {
				id := run(t, alice, daemon+`exec sleep 6000"`)
				await(t, daemons)
				run(t, alice, "flux cancel "+id)
				expect(t, finish(t, id), `type="cancel"[^\n]*\ndrained:`)
				root(t, "! pgrep -u alice -x sleep")
			})
			// In a job cgroup, sdexec's one USR1 ends the daemon. Elsewhere kill-leftovers has to.
			t.Run("a daemon outlives the shell", func(t *testing.T) {
				if method == "bgexec" {
					const file = "/etc/flux/imp/conf.d/flux.toml" // see guest/flux-setup
					tb.WriteFile(t, file, strings.Replace(read(file), "[exec]\n", "[exec]\nkill-leftovers = true\n", 1), 0o644)
				}
				expect(t, finish(t, run(t, alice, daemon+`sleep 2"`)), "drained:")
				root(t, "! pgrep -u alice -x sleep")
			})
		})
	}
}

package machine

import (
	"flag"
	"os"
	"strings"
	"testing"

	tb "imp/test/testbed"
)

var fluxPrefix = flag.String("flux", "", "run the Flux that is installed in `PREFIX`")

const (
	fluxIsIdle = `[ "$(flux resource list -s free -no {ncores})" = 2 ]`
	fluxSteps  = "/run/flux-steps" // see guest/flux-setup
	batch      = "flux batch -n1 --output=/dev/null --wrap sleep 6000"

	// For $prefix/etc/flux/shell/lua.d. A broker makes its socket under TMPDIR.
	sharedTmpdir = `shell.setenv("TMPDIR", "/var/tmp", 0)` + "\n"
)

// startFlux runs a system instance with sdexec until the test ends.
func startFlux(t *testing.T) {
	t.Helper()
	if *fluxPrefix == "" {
		t.Skip("this needs FLUX_PREFIX")
	}
	forbidDenials(t)
	// doctor would hold a later test's config against any Flux that is left.
	const remove = `systemctl stop flux ssh; loginctl disable-linger flux; systemctl stop user@61001
		rm -f /etc/flux/*/conf.d/{flux,sign}.toml /etc/systemd/system/flux.service /usr/bin/flux; systemctl daemon-reload`
	change(t, "/vm/guest/flux-setup "+*fluxPrefix, remove+"; rm -rf {,"+*fluxPrefix+"}/etc/flux/system/conf.d")
	await(t, fluxIsIdle)
}

func TestFlux(t *testing.T) {
	startFlux(t)
	t.Run("doctor", doctorAsksFlux)
	t.Run("shared folders", func(t *testing.T) {
		fluxJobs(t)
		t.Run("proxy", proxyReachesBrokers)
	})
	t.Run("two brokers", twoBrokersWithSdexec)
	t.Run("private folders", func(t *testing.T) {
		tb.WriteFile(t, tb.ConfigFile, read(tb.ConfigFile)+privateTable+"\n", 0o644)
		fluxJobs(t)
		t.Run("files", func(t *testing.T) {
			tb.WriteFile(t, "/tmp/of-the-node", "", 0o644)
			expect(t, as(t, alice, "flux run sh -c 'touch /tmp/f /dev/shm/f; ls /tmp /dev/shm'"), "/dev/shm:\nf\n\n/tmp:\nf\njobtmp-[^\n]*")
			await(t, noPrivateFolders+" && [ ! -e /tmp/f ]")
		})
		t.Run("proxy fails by default", func(t *testing.T) {
			defer as(t, alice, "flux cancel --all")
			const unreachable = ".*local:///tmp/flux-[^ ]*: No such file or directory.*"
			expect(t, as(t, alice, "! flux alloc -n1 --bg 2>&1"), unreachable)
			expect(t, as(t, alice, "! flux proxy $(flux uri --wait $("+batch+")) true 2>&1"), unreachable)
		})
		t.Run("proxy with a shared TMPDIR", func(t *testing.T) {
			await(t, fluxIsIdle)
			tb.WriteFile(t, *fluxPrefix+"/etc/flux/shell/lua.d/tmpdir.lua", sharedTmpdir, 0o644)
			proxyReachesBrokers(t)
		})
	})
	await(t, fluxIsIdle)
	expect(t, root(t, "flux resource drain -n"), "")
}

func fluxJobs(t *testing.T) {
	t.Run("prolog, epilog and housekeeping", func(t *testing.T) {
		await(t, fluxIsIdle)
		tb.Must(t, os.RemoveAll(fluxSteps))
		expect(t, as(t, alice, "flux run sh -c 'id -un; cat /proc/self/cgroup'"), "alice\n0::/user.slice/user-61001.slice/.*/imp-shell-0-.*")
		await(t, fluxIsIdle)
		expect(t, read(fluxSteps), "prolog root 61002 flux-prolog@\nepilog root 61002 flux-epilog@\nhousekeeping root 61002 flux-housekeeping@\n")
	})
	t.Run("device policy", func(t *testing.T) {
		change(t, "mknod -m 666 /dev/gpu0 c 1 11", "rm /dev/gpu0")
		expect(t, as(t, alice, "! flux run sh -c 'true >/dev/gpu0' 2>&1"), ".*Operation not permitted.*")
	})
	t.Run("out of memory", func(t *testing.T) {
		expect(t, as(t, alice, "! flux run dd if=/dev/zero of=/dev/null bs=1G count=1 2>&1"), ".*(Killed|out of memory).*")
		await(t, `grep '"command":"exec"' `+tb.AuditFile+` | tail -n 1 | grep '"oom_kills":[1-9]'`)
	})
	t.Run("pty", func(t *testing.T) {
		term := tb.NewTerminal(t)
		cmd := alice.Command("flux", "run", "-o", "pty.interactive", "sh", "-c", `echo on $(tty); read line; echo "got $line"`)
		term.Start(cmd)
		term.Await("on /dev/pts/")
		term.Press("hello\r")
		term.Await("got hello")
		if status := tb.Wait(t, cmd); status != 0 {
			t.Fatalf("wait status %#x: %s", int(status), term.Screen)
		}
	})
	t.Run("alloc", func(t *testing.T) {
		expect(t, as(t, alice, "flux alloc -n1 flux run id -un"), "alice")
	})
	t.Run("exec in a job, and cancel of its stopped shell", func(t *testing.T) {
		id := as(t, alice, "flux submit --wait-event=exec.shell.start sh -c 'touch /tmp/mine; exec sleep 6000'")
		expect(t, as(t, alice, "flux exec --jobid "+id+" sh -c 'until rm /tmp/mine 2>/dev/null; do sleep 1; done; id -un'"), "alice")
		as(t, alice, "kill -STOP $(pgrep -u alice -x flux-shell); flux cancel "+id+"; flux job wait-event "+id+" clean")
		await(t, "! pgrep -u alice -x 'flux-shell|sleep' && "+fluxIsIdle)
		await(t, `grep '"command":"exec"' `+tb.AuditFile+` | tail -n 1 | grep '"event":"end".*"signal":9'`)
	})
}

func proxyReachesBrokers(t *testing.T) {
	for _, start := range []string{"flux alloc -n1 --bg", batch} {
		id := as(t, alice, start)
		uri := as(t, alice, "flux uri --wait "+id)
		if !strings.HasPrefix(uri, "ssh://") {
			t.Fatalf("%s is not reached through ssh", uri)
		}
		expect(t, as(t, alice, "flux proxy "+id+" flux run id -un"), "alice")
		as(t, alice, "flux cancel "+id)
	}
}

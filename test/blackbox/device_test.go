package blackbox

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"imp/test/testbed"
)

// Every test here that passes a policy runs the IMP in a cgroup of the test's own.

func confined(t *testing.T, options string) string {
	return `{"J": "` + guest.Sign(t, "") + `", "options": {` + options + `}}`
}

// tryDevices prints the accesses that the filter lets through. The last two
// nodes have no driver, so opening them fails in any case, but not with EPERM.
const tryDevices = `for d in null zero char block; do
	case $( (: < /dev/$d) 2>&1) in *"not permitted"*) ;; *) printf '%s:r ' $d; esac
	case $( (: > /dev/$d) 2>&1) in *"not permitted"*) ;; *) printf '%s:w ' $d; esac
done`

const allDevices = "null:r null:w zero:r zero:w char:r char:w block:r block:w "

func deviceSite(t *testing.T) {
	site(t)
	for path, mode := range map[string]uint32{"/dev/char": unix.S_IFCHR, "/dev/block": unix.S_IFBLK} {
		must(t, unix.Mknod(path, mode, int(unix.Mkdev(1, 250))))
		must(t, os.Chmod(path, 0o666))
		t.Cleanup(func() { os.Remove(path) })
	}
}

func TestDevicePolicies(t *testing.T) {
	deviceSite(t)
	const baseline = "null:r null:w zero:r zero:w "
	for options, want := range map[string]string{
		``: allDevices,
		`"DevicePolicy": "auto", "DeviceAllow": []`:                       allDevices,
		`"DevicePolicy": "closed"`:                                        baseline,
		`"DeviceAllow": [["/dev/char", "r"]]`:                             baseline + "char:r ",
		`"DevicePolicy": "closed", "DeviceAllow": [["/dev/block", "mw"]]`: baseline + "block:w ",
		`"DevicePolicy": "strict"`:                                        "",
		`"DevicePolicy": "strict", "DeviceAllow": [["/dev/zero", "wr"]]`:  "zero:r zero:w ",
		`"DevicePolicy": "strict", "DeviceAllow": [["char-mem", "r"]]`:    "null:r zero:r char:r ",
	} {
		r := run(t, testbed.NewCgroup(t, "imp-shell").Place(shell(tryDevices)), confined(t, options))
		if r.OK(t) != want || r.Stderr != "" {
			t.Errorf("%.100s: got %q, want %q; stderr: %s", options, r.Stdout, want, r.Stderr)
		}
	}
}

func TestLargestDevicePolicy(t *testing.T) {
	ours(t)
	deviceSite(t)
	attempt := func(entries int) testbed.Result {
		allow := strings.Repeat(`["/dev/full", "r"], `, entries-1) + `["/dev/block", "r"]`
		return run(t, testbed.NewCgroup(t, "imp-shell").Place(shell(tryDevices)), confined(t, `"DevicePolicy": "strict", "DeviceAllow": [`+allow+`]`))
	}
	equal(t, attempt(2048).OK(t), "block:r ")
	attempt(2049).Refused(t, "limit of 2048")
}

func TestBlockClass(t *testing.T) {
	deviceSite(t)
	table := write(t, testbed.TempDir(t)+"/devices", "Character devices:\n  1 mem\n\nBlock devices:\n  1 ramdisk\n", 0o644)
	cmd := inNamespace("mount --bind "+table+" /proc/devices", shell(tryDevices))
	input := confined(t, `"DevicePolicy": "strict", "DeviceAllow": [["block-ramdisk", "rw"], ["block-mem", "rw"]]`)
	equal(t, run(t, testbed.NewCgroup(t, "imp-shell").Place(cmd), input).OK(t), "block:r block:w ")
}

func TestEntryThatMatchesNothingOnlyWarns(t *testing.T) {
	deviceSite(t)
	r := run(t, testbed.NewCgroup(t, "imp-shell").Place(shell(tryDevices)), confined(t,
		`"DevicePolicy": "strict", "DeviceAllow": [["/dev/nosuch", "r"], ["char-nosuch", "r"], ["/dev/shm", "r"], ["odd", "r"], ["/dev/null", "x"]]`))
	equal(t, r.OK(t), "")
	equal(t, strings.Count(r.Stderr, "device: ignore"), 5)
}

func TestBadDevicePolicyIsFatal(t *testing.T) {
	site(t)
	for _, options := range []string{`"DevicePolicy": "open"`, `"DevicePolicy": ""`, `"DevicePolicy": null`, `"DevicePolicy": 1`,
		`"DeviceAllow": "/dev/null"`, `"DeviceAllow": ["/dev/null"]`, `"DeviceAllow": [["/dev/null"]]`, `"DeviceAllow": [["/dev/null", null]]`} {
		run(t, testbed.NewCgroup(t, "imp-shell").Place(shell("echo ran")), confined(t, options)).Refused(t, "device containment policy")
	}
}

func subgroups(t *testing.T, g testbed.Cgroup) int {
	found, err := filepath.Glob(g.Dir() + "/*/cgroup.procs")
	must(t, err)
	return len(found)
}

func TestFilterSparesOtherProcesses(t *testing.T) {
	ours(t)
	deviceSite(t)
	for _, prefix := range []string{"broker", "imp-shell"} {
		g := testbed.NewCgroup(t, prefix)
		unfiltered := func() { equal(t, run(t, g.Place(other.Command("sh", "-c", tryDevices)), "").OK(t), allDevices) }
		neighbour := bystander(t, g.Place(other.Command("sleep", "600")))
		j := begin(t, byHelper(t, g.Place(shell(greet+";"+tryDevices+"; echo; exec cat")), confined(t, `"DevicePolicy": "strict"`))).greeted()
		equal(t, j.line(), "")
		contains(t, read(fmt.Sprintf("/proc/%d/cgroup", j.shell)), g.Path+"/imp-job-")
		unfiltered()
		j.stdin.Close()
		must(t, syscall.Kill(neighbour, syscall.SIGKILL))
		equal(t, j.wait(), 0)
		equal(t, subgroups(t, g), 0)
	}
}

func TestFilterLastsAsLongAsTheJob(t *testing.T) {
	ours(t)
	deviceSite(t)
	g := testbed.NewCgroup(t, "imp-shell")
	run(t, g.Place(shell("true")), confined(t, `"DevicePolicy": "strict", "DeviceAllow": [["char-mem", "r"]]`)).OK(t)
	equal(t, fmt.Sprint(*lastRecord(t).Devices), "{strict [c 1:* r]}")
	equal(t, run(t, g.Place(shell(tryDevices)), request(t)).OK(t), allDevices)

	g = testbed.NewCgroup(t, "broker")
	j := begin(t, byHelper(t, g.Place(shell(withDaemon)), confined(t, `"DevicePolicy": "closed"`))).greeted()
	daemon := j.number()
	equal(t, j.wait(), 0)
	contains(t, read(fmt.Sprintf("/proc/%d/cgroup", daemon)), "/imp-job-")
	must(t, syscall.Kill(daemon, syscall.SIGKILL))
	ends(t, j.monitor)
	equal(t, subgroups(t, g), 0)
}

func TestConfinementThatCannotBeMadeRefuses(t *testing.T) {
	ours(t)
	site(t)
	attempt := func(cmd *exec.Cmd) testbed.Result {
		g := testbed.NewCgroup(t, "broker")
		must(t, os.WriteFile(g.Dir()+"/cgroup.max.descendants", []byte("0"), 0))
		return run(t, g.Place(cmd), confined(t, `"DevicePolicy": "closed"`))
	}
	attempt(shell("echo ran")).Refused(t, "device containment policy", "cannot make the cgroup")
	attempt(inNamespace("mount -t tmpfs tmpfs /sys/fs/cgroup", shell("echo ran"))).Refused(t, "device containment policy", "no cgroups")
}

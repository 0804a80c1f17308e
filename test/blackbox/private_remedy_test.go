package blackbox

// These try what docs/private.md says that a private /tmp changes for users, and each remedy.
// They need programs that `make deps` does not install, and skip themselves without.

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"imp/test/testbed"
)

func needsProgram(t *testing.T, name string) {
	t.Helper()
	if _, err := exec.LookPath(name); err != nil {
		t.Skip("this needs " + name)
	}
}

// withPrivateTmp gives the node a new /tmp and /var/tmp, and turns on all of [exec.private].
func withPrivateTmp(t *testing.T, more string) (backing string) {
	backing = disk(t, "ext4")
	for _, dir := range []string{"/tmp", "/var/tmp"} {
		must(t, unix.Mount("tmpfs", dir, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV, "mode=1777"))
		t.Cleanup(func() { unix.Unmount(dir, unix.MNT_DETACH) })
	}
	testbed.Configure(t, auditTable+more+privateTable("/tmp", "/dev/shm")+byDir("backing", "/tmp", backing)+byDir("size", "/dev/shm", "50%")+"ipc = true")
	return backing
}

// A privateFlux is one broker of two cores, whose jobs have private folders.
type privateFlux struct {
	*testbed.Flux
	t               *testing.T
	prefix, backing string
}

func startPrivateFlux(t *testing.T) privateFlux {
	ours(t)
	f := privateFlux{t: t, prefix: testbed.FluxPrefix(t)}
	site(t)
	prolog := write(t, testbed.TempDir(t)+"/prolog", "#!/bin/sh\ninstall -d -o $FLUX_JOB_USERID /tmp/scratch /var/tmp/scratch\n", 0o755)
	f.backing = withPrivateTmp(t, fmt.Sprintf("[exec]\nallowed-users = ['flux']\nallowed-shells = ['%s/libexec/flux/flux-shell']\n"+
		"[run.prolog]\npath = %q\nallowed-users = ['flux']\nallowed-environment = ['FLUX_*']\n", f.prefix, prolog))
	// The broker has mounts of its own, so Flux's scripts are covered first with a copy that a test can change.
	scripts, copied := f.prefix+"/etc/flux/shell/lua.d", testbed.TempDir(t)
	asRoot(t, "cp -a "+scripts+"/. "+copied+"; mount --bind "+copied+" "+scripts)
	t.Cleanup(func() { unix.Unmount(scripts, unix.MNT_DETACH) })
	f.Flux = testbed.Flux{Size: 1, Imp: imp, Config: "[job-manager]\nplugins = [{ load = 'perilog.so' }]\nprolog.per-rank = true"}.Start(t)
	return f
}

// says returns all that a script of the guest's prints, at home.
func (f privateFlux) says(script string) string {
	f.t.Helper()
	r := f.Run(f.t, guest, "cd /run/home/alice; unset TMPDIR; export TERM=vt100 FLUX_URI_RESOLVE_LOCAL=1; "+script)
	return strings.TrimSpace(r.Stdout + r.Stderr)
}

func TestPrivateMPIJobOfTwoRanks(t *testing.T) {
	needsProgram(t, "mpicc")
	f, ranks := startPrivateFlux(t), testbed.TempDir(t)+"/ranks"
	if output, err := exec.Command("mpicc", "-o", ranks, "testdata/ranks.c").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	equal(t, f.says("flux run -n2 "+ranks+" | sort"), "rank 0 of 2 reads 101, sum 201\nrank 1 of 2 reads 100, sum 201")
	eventually(t, "the job's files have gone", func() bool { return held(f.backing) == nil })
	lacks(t, asRoot(t, "ipcs"), guest.Name)
	equal(t, lastRecord(t).PrivateIPC, true)
}

func TestPrivateTmpHidesANestedBroker(t *testing.T) {
	f := startPrivateFlux(t)
	reach := func(env string) (reached []string) {
		ready := "/run/home/alice/ready"
		id := f.says(env + " flux batch -n1 --job-name=outer --output=/dev/null --wrap 'flux submit --job-name=inner sleep 600; touch " + ready + "; sleep 600'")
		eventually(t, "the nested job runs", func() bool { return os.Remove(ready) == nil })
		defer f.says("flux cancel " + id + "; flux job wait-event " + id + " clean")
		for _, command := range []string{"flux jobs -R", "flux pstree", "flux proxy " + id + " flux jobs", "script -qec 'stty rows 24 cols 100; flux top --test-exit " + id + "' /dev/null"} {
			if strings.Contains(f.says(command), "inner") {
				reached = append(reached, command)
			}
		}
		return reached
	}
	equal(t, len(reach("")), 0)
	equal(t, len(reach("TMPDIR=/var/tmp")), 4)

	write(t, f.prefix+"/etc/flux/shell/lua.d/tmpdir.lua", `shell.setenv("TMPDIR", "/var/tmp", 0)`, 0o644)
	equal(t, len(reach("")), 4)
}

func TestPrivateTmpHidesFilesFromPrologAndLogin(t *testing.T) {
	f := startPrivateFlux(t)
	equal(t, f.says("flux run sh -c 'ls -d /tmp/scratch /var/tmp/scratch 2>&-; true'"), "/var/tmp/scratch")
	equal(t, f.says("TMPDIR=/tmp/scratch flux run ls -d /tmp/scratch"), "/tmp/scratch")

	f.says("for log in /tmp/job.log job.log; do flux submit --wait-event=clean --output=$log echo kept; done")
	equal(t, read("/tmp/job.log")+read("/run/home/alice/job.log"), "kept\n")

	// The guest's own processes outside the job stand for a login.
	id := f.says("flux submit sh -c 'echo mine > /tmp/f; echo $$ > pid; exec sleep 600'")
	defer f.says("flux cancel " + id + "; flux job wait-event " + id + " clean; rm pid job.log")
	pid := pidIn(t, "/run/home/alice/pid")
	contains(t, f.says("cat /tmp/f"), "No such file")
	equal(t, f.says(fmt.Sprint("cat /proc/", pid, "/root/tmp/f")), "mine")
	equal(t, f.says("flux exec --jobid "+id+" cat /tmp/f"), "mine")
}

// onOwnNetwork keeps X's abstract sockets away from the host's. Its jobs share one network, as on a node.
func onOwnNetwork(t *testing.T) func(*exec.Cmd) *exec.Cmd {
	holder := testbed.Root.Command("sleep", "600")
	holder.SysProcAttr.Cloneflags = syscall.CLONE_NEWNET
	pid := fmt.Sprint(bystander(t, holder))
	return func(cmd *exec.Cmd) *exec.Cmd {
		cmd = inNamespace("", cmd)
		cmd.Path, cmd.Args = "/usr/bin/nsenter", append([]string{"nsenter", "--net", "--target", pid}, cmd.Args...)
		return cmd
	}
}

func TestPrivateTmpHidesTheLocksOfXDisplays(t *testing.T) {
	ours(t)
	needsProgram(t, "Xvfb")
	site(t)
	withPrivateTmp(t, "")
	onNode := onOwnNetwork(t)
	displays := func(script string) (all []string) {
		for range 2 {
			j := start(t, onNode(shell(greet+"; "+script)))
			defer func() { signal(t, j.front, syscall.SIGUSR1); j.wait() }()
			all = append(all, j.line())
		}
		return all
	}
	equal(t, fmt.Sprint(displays(`n=99; while [ -e /tmp/.X$n-lock ]; do n=$((n+1)); done; Xvfb :$n -displayfd 3 3>&1 || echo taken`)), "[99 taken]")
	equal(t, fmt.Sprint(displays(`Xvfb -displayfd 3 3>/tmp/display & until [ -s /tmp/display ]; do sleep 0.1; done; echo :$(cat /tmp/display); cat`)), "[:0 :1]")
}

func TestPrivateTmpAndRootlessPodman(t *testing.T) {
	ours(t)
	needsProgram(t, "podman")
	site(t)
	withPrivateTmp(t, "")
	for _, file := range []string{"/etc/subuid", "/etc/subgid"} {
		write(t, file, "alice:200000:65536\n", 0o644)
	}
	home := testbed.TempDir(t)
	asRoot(t, "install -d -m 700 -o alice -g alice "+home+" "+home+"/run")
	seen := func(setup string) (all []string) {
		for _, name := range []string{"first", "second"} {
			cmd := shell(greet + "; " + setup + "; echo " + name + " > /tmp/f; podman --storage-driver=vfs unshare cat /tmp/f || echo failed; cat")
			j := start(t, withEnv(cmd, "HOME="+home, "XDG_RUNTIME_DIR="+home+"/run"))
			defer func() { signal(t, j.front, syscall.SIGUSR1); j.wait() }()
			all = append(all, j.line())
		}
		return all
	}
	equal(t, fmt.Sprint(seen(":")), "[first first]")
	equal(t, fmt.Sprint(seen("export XDG_RUNTIME_DIR=/tmp/run XDG_DATA_HOME=/tmp/data; mkdir -m 700 $XDG_RUNTIME_DIR")), "[first second]")
}

package blackbox

import (
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"imp/test/testbed"
)

// onOwnIPCNode is inNamespace, on a node whose IPC objects and settings are not the host's.
func onOwnIPCNode(setup string, cmd *exec.Cmd) *exec.Cmd {
	cmd = inNamespace("mkdir -p /dev/mqueue; mount -t mqueue -o nosuid,noexec mqueue /dev/mqueue\n"+setup, cmd)
	cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWIPC
	return cmd
}

// onNodeOf runs a script as root, among the mounts and IPC objects that pid has.
func onNodeOf(t *testing.T, pid int, script string) string {
	t.Helper()
	return run(t, testbed.Root.Command("nsenter", "--mount", "--ipc", "--target", fmt.Sprint(pid), "sh", "-euc", script), "").OK(t)
}

const (
	makeIPC  = "{ ipcmk -M 4096; ipcmk -S 1; ipcmk -Q; } >/dev/null; touch /dev/mqueue/$(id -un); "
	countIPC = "echo $(ipcs | grep -c ^0x) $(ls /dev/mqueue)"
)

func TestPrivateIPCIsTheJobsOwn(t *testing.T) {
	ours(t)
	for _, pam := range []bool{false, true} {
		for config, want := range map[string]string{
			"[exec.private]\nipc = true":             "3 alice; 3 root\n",
			privateTable("/dev/shm") + "ipc = true":  "3 alice; 3 root\n",
			privateTable("/dev/shm") + "ipc = false": "6 alice root; 6 alice root\n",
		} {
			if site(t); pam {
				withPAM(t)
			}
			testbed.Configure(t, auditTable+config)
			j := start(t, onOwnIPCNode(makeIPC, shell(makeIPC+greet+"; "+countIPC+"; cat")))
			equal(t, j.line()+"; "+onNodeOf(t, j.front, countIPC), want)
			j.stdin.Close()
			equal(t, j.result().OK(t)+j.stderr(), "")
			equal(t, records(t)[0].PrivateIPC, strings.Contains(config, "true"))
			equal(t, lastRecord(t).Left != nil, strings.Contains(config, "dirs"))
		}
	}
}

const tuneIPC = `sysctl -qw kernel.shmmax=123456789 kernel.shmall=987654 kernel.shmmni=777 kernel.shm_rmid_forced=1 kernel.sem="250 32000 100 128" \
	kernel.msgmax=9000 kernel.msgmnb=70000 kernel.msgmni=555 fs.mqueue.queues_max=99 fs.mqueue.msg_max=88 fs.mqueue.msgsize_max=20000 \
	fs.mqueue.msg_default=77 fs.mqueue.msgsize_default=10000; `

func TestPrivateIPCBehavesAsTheNodes(t *testing.T) {
	ours(t)
	site(t)
	testbed.Configure(t, "[exec.private]\nipc = true")
	look := "(cd /proc/sys; grep . kernel/shm* kernel/msg* kernel/sem* fs/mqueue/*); stat -c '%a %u %g' /dev/mqueue; " + mountOf("/dev/mqueue")
	j := start(t, onOwnIPCNode(tuneIPC+"chgrp staff1 /dev/mqueue; chmod 1770 /dev/mqueue", shell(greet+"; cat; "+look)))
	nodes := onNodeOf(t, j.front, look)
	contains(t, nodes, "shmmax:123456789", "1770", "nosuid,noexec")
	j.stdin.Close()
	equal(t, j.result().OK(t), nodes)

	// A node need not mount its queues, and a container's /proc/sys is read-only.
	const readOnly = "mount --bind -o ro /proc/sys /proc/sys"
	for _, setup := range []string{"umount /dev/mqueue", "mount -t tmpfs -o mode=755 tmpfs /dev", readOnly} {
		equal(t, run(t, onOwnIPCNode(setup, shell("ls /dev/mqueue 2>&-; echo ran")), request(t)).OK(t), "ran\n")
	}
	run(t, onOwnIPCNode(tuneIPC+readOnly, shell("echo ran")), request(t)).Refused(t, "private IPC", "/proc/sys/kernel/shmmax", "read-only")
	doctor := func(setup string) string {
		return diagnosis(t, testbed.Root.Command("unshare", "--ipc", "--mount", "sh", "-euc", "mount --make-shared /; "+setup+`; exec "$@"`, "sh", testbed.Client), "private")
	}
	equal(t, doctor(tuneIPC+":"), "ok: each job gets its own IPC\n")

	cmd := owner.Command(denying(testbed.FluxImp, unix.SYS_UNSHARE, unix.SYS_UNSHARE, "EPERM"), "exec", "id", "-u")
	run(t, cmd, request(t)).Refused(t, "private IPC: unshare: operation not permitted")
}

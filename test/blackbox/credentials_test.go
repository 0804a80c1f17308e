package blackbox

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"imp/test/testbed"
)

// inKeyring starts cmd as systemd starts a service: with a session keyring, which here holds a key of the owner's.
func inKeyring(cmd *exec.Cmd) *exec.Cmd {
	cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c",
		`exec 3>&2; keyctl session - sh -c 'keyctl add user owners x @s > /dev/null; exec "$@" 2>&3' sh "$@" 2> /dev/null`, "sh"}, cmd.Args...)
	return cmd
}

func TestJobsShareNoSessionKeyring(t *testing.T) {
	ours(t)
	for _, pam := range []bool{false, true} {
		if site(t); pam {
			withPAM(t)
		}
		alices := write(t, testbed.TempDir(t)+"/input", request(t), 0o644)
		bobs := write(t, testbed.TempDir(t)+"/input", testbed.Input(other.Sign(t, "")), 0o644)
		const look = `for key in owners demo; do keyctl print %user:$key 2> /dev/null || echo none; done`
		both := owner.Command("/bin/sh", "-ec", `"$0" exec /bin/sh -c "keyctl add user demo secret @s > /dev/null; $3" < $1
			"$0" exec /bin/sh -c "$3" < $2; sh -c "$3"`, imp, alices, bobs, look)
		equal(t, run(t, inKeyring(both), "").OK(t), "none\nsecret\n"+"none\nnone\n"+"x\nnone\n")
	}
}

func TestRootCommandHasAKeyringOfItsOwn(t *testing.T) {
	ours(t)
	withCommand(t, "keyctl search @s user owners 2> /dev/null || keyctl rdescribe @s | cut -d';' -f2,5")
	equal(t, run(t, inKeyring(impRun("prolog")), "").OK(t), "0;_ses\n")
}

func TestJobFindsTheGuestsOwnKeys(t *testing.T) {
	ours(t)
	site(t)
	name := fmt.Sprint("imp-test-", testbed.TempDir(t)) // a uid's keyring is not the testbed's alone
	id := strings.TrimSpace(run(t, guest.Command("keyctl", "add", "user", name, "mine", "@u"), "").OK(t))
	defer run(t, guest.Command("keyctl", "unlink", id, "@u"), "")
	got := run(t, inKeyring(shell("keyctl print $(keyctl search @s user "+name+"); keyctl rdescribe @s | cut -d';' -f2")), request(t)).OK(t)
	equal(t, got, fmt.Sprint("mine\n", guest.ID, "\n"))
}

func TestModulesKeyReachesTheJobAndNotTheOwner(t *testing.T) {
	ours(t)
	withPAM(t, "session required pam_exec.so seteuid type=open_session /bin/keyctl add user ticket granted @s")
	cmd := owner.Command("/bin/sh", "-c", `"$0" exec /bin/sh -c 'keyctl print %user:ticket'; keyctl search @s user ticket 2> /dev/null || echo none`, imp)
	equal(t, run(t, inKeyring(cmd), request(t)).OK(t), "granted\nnone\n")
}

func TestGuestWithNoQuotaForKeysStillGetsAKeyring(t *testing.T) {
	ours(t)
	site(t)
	j := start(t, shell(`i=0; while keyctl add user k$((i += 1)) x @s > /dev/null 2>&1; do :; done; `+greet+"; exec cat"))
	equal(t, run(t, inKeyring(shell("keyctl print %user:owners 2> /dev/null || echo none")), request(t)).OK(t), "none\n")
	j.stdin.Close()
	j.result().OK(t)
	eventually(t, "the quota is free again", func() bool { return run(t, shell("keyctl add user k x @s"), request(t)).Status == 0 })
}

func TestJobRunsWhereKeyctlIsDenied(t *testing.T) {
	site(t)
	for _, errno := range []string{"EPERM", "ENOSYS"} {
		r := run(t, owner.Command(denying(testbed.FluxImp, unix.SYS_KEYCTL, unix.SYS_KEYCTL, errno), "exec", "id", "-un"), request(t))
		equal(t, r.OK(t)+r.Stderr, "alice\n")
	}
}

func TestJobHasNoneOfTheOwnersCapabilities(t *testing.T) {
	ours(t)
	site(t)
	cmd := shell("grep -E '^Cap(Inh|Prm|Eff|Amb)' /proc/self/status | cut -f2 | sort -u")
	cmd.SysProcAttr.AmbientCaps = []uintptr{unix.CAP_NET_RAW} // as a unit's AmbientCapabilities= gives them
	equal(t, run(t, cmd, request(t)).OK(t), "0000000000000000\n")
}

func TestJobHasTheGroupsThatAModuleLeftInTheDatabase(t *testing.T) {
	write(t, "/etc/group", read("/etc/group"), 0o644)
	hook := write(t, testbed.TempDir(t)+"/hook", "#!/bin/sh\nsed -i 's/^staff1:x:61011:alice$/licence:x:4242:alice/' /etc/group\n", 0o755)
	withPAM(t, "session required pam_exec.so seteuid type=open_session "+hook)
	equal(t, run(t, shell("id -G"), request(t)).OK(t), "61002 4242 61012\n")
}

package blackbox

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"imp/test/testbed"
)

// Without this test, a run with PEER_GLIBC could pass on the host's libraries.
func TestPeerGlibcIsTheOneLoaded(t *testing.T) {
	if os.Getenv("PEER_GLIBC") == "" {
		t.Skip("this needs PEER_GLIBC")
	}
	site(t)
	j := start(t, shell(greet+"; exec cat"))
	for _, pid := range []int{j.front, j.monitor} {
		maps := read(fmt.Sprintf("/proc/%d/maps", pid))
		contains(t, maps, testbed.PeerLibraries+"/libc.so.6")
		lacks(t, maps, " /usr/lib", " /lib")
	}
}

// strictFIPSBuild returns a setuid imp that is built as SECURITY.md says, for FIPS 140-only mode.
func strictFIPSBuild(t *testing.T) string {
	dir := testbed.TempDir(t)
	build := testbed.Root.Command("sh", "-euc", `cp go.mod go.sum "$1"
		go mod edit -godebug=fips140=only "$1/go.mod"
		GOFLAGS="-modfile=$1/go.mod" make -s BUILD="$1"
		chmod u+s "$1/imp"`, "sh", dir)
	build.Dir, build.Env = testbed.Checkout(), append(os.Environ(), "MAKEFLAGS=")
	run(t, build, "").OK(t)
	return dir + "/imp"
}

func TestStrictFIPSBuild(t *testing.T) {
	ours(t)
	strict := strictFIPSBuild(t)
	t.Run("the caller cannot turn the mode off", func(t *testing.T) {
		site(t)
		cmd := withEnv(owner.Command(strict, "version"), "GODEBUG=fips140=off")
		contains(t, run(t, cmd, "").OK(t), " +fips140=only\n")
	})
	t.Run("a job is launched", func(t *testing.T) {
		site(t)
		equal(t, run(t, owner.Command(strict, "exec", "id", "-un"), request(t, "--once")).OK(t), "alice\n")
	})
	t.Run("only a command that needs approval is refused", func(t *testing.T) {
		key := "glome-v1 " + strings.Repeat("C", 42) + "A="
		withCommand(t, "echo ran", fmt.Sprintf("[run.prolog.approval]\npublic-key = %q", key),
			"[run.free]\npath = \"/usr/bin/whoami\"\nallowed-users = [\"flux\"]")
		run(t, owner.Command(strict, "run", "prolog"), "").Refused(t, "X25519", "FIPS 140-only mode", "hint: ")
		equal(t, events(t), "refuse")
		equal(t, run(t, owner.Command(strict, "run", "free"), "").OK(t), "root\n")
	})
	t.Run("doctor says so", func(t *testing.T) {
		key := "glome-v1 " + strings.Repeat("C", 42) + "A="
		withCommand(t, "echo ran", fmt.Sprintf("[run.prolog.approval]\npublic-key = %q", key))
		r := run(t, testbed.Root.Command(strict+"-client", "doctor"), "")
		equal(t, r.Status.ExitStatus(), 1)
		contains(t, r.Stdout, "run.prolog.approval: GLOME needs X25519")
	})
	t.Run("no GLOME key is made or used", func(t *testing.T) {
		key := testbed.TempDir(t) + "/key"
		run(t, testbed.Root.Command(strict+"-client", "keygen", "glome", key), "").Refused(t, "FIPS 140-only mode")
		write(t, key, strings.Repeat("k", 32), 0o600)
		approve := testbed.Root.Command(strict+"-client", "approve", "--yes", "--key", key, "v2/"+strings.Repeat("C", 44)+"/n1/run=x/")
		run(t, approve, "").Refused(t, "FIPS 140-only mode")
	})
}

// SECURITY.md lists these as munged's part. We ask for none, and so get its defaults.
func TestAlgorithmsOfACredential(t *testing.T) {
	site(t)
	j := guest.Sign(t, "")
	metadata := run(t, testbed.Root.Command("unmunge", "--output=/dev/null"), j[strings.LastIndex(j, ".")+1:]).OK(t)
	contains(t, metadata, "aes128", "sha256")
}

// SECURITY.md says so. No IMP can prevent it: the launch is sound, and then Flux's shell ends.
func TestFluxLetsAUserDrainNodes(t *testing.T) {
	c := newCluster(t, "", "")
	userrc := write(t, testbed.TempDir(t)+"/userrc.lua", "os.exit(1)\n", 0o644)
	c.finish(c.as(guest, "flux submit -N3 -o userrc="+userrc+" true"))
	equal(t, faults(t), "")
	if c.drained() == "" {
		t.Fatal("no node was drained")
	}
}

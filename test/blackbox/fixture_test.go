package blackbox

import (
	"crypto/sha256"
	"fmt"
	"log"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"sync"

	"imp/test/testbed"
)

var shared = []string{"-shared", "-fPIC", "-pthread"}

// compile builds testdata/NAME.c as target.
func compile(target, name string, flags ...string) {
	args := append([]string{"gcc", "-o", target, "testdata/" + name + ".c"}, flags...)
	if os.Getenv("PEER_GLIBC") != "" && slices.Contains(flags, "-shared") { // the IMP may load it
		args = append([]string{testbed.Checkout() + "/scripts/cross", runtime.GOARCH, "sh", "-c", `$CC "$@"`}, args...)
	}
	if output, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
		log.Fatalf("%s.c: %v: %s", name, err, output)
	}
}

var fixtures sync.Mutex

// fixture returns a build of testdata/NAME.c, which lasts for all the tests.
func fixture(name string, flags ...string) string {
	fixtures.Lock()
	defer fixtures.Unlock()
	dir := fmt.Sprintf("/run/tmp/%s-%.6x", name, sha256.Sum256(fmt.Append(nil, flags)))
	if os.Mkdir(dir, 0o755) == nil {
		compile(dir+"/flux-imp", name, flags...) // the name counts for one that passes its argv on
	}
	return dir + "/flux-imp"
}

// firstNewCall is pidfd_send_signal, of Linux 5.1. It and all later calls have the same numbers everywhere.
const firstNewCall, lastCall = 424, 1023

// denying returns a program that is target, but for which some system calls fail with errno, such as "EPERM".
func denying(target string, first, last int, errno string) string {
	path := fixture("deny", "-static", fmt.Sprintf("-DTARGET=%q", target), fmt.Sprint("-DFIRST=", first), fmt.Sprint("-DLAST=", last), "-DERROR="+errno)
	if err := os.Chmod(path, 0o755|os.ModeSetuid); err != nil {
		log.Fatal(err)
	}
	return path
}

var prepare = sync.OnceFunc(func() {
	compile(probe, "probe")
	compile(clockShim, "clock", shared...)
	if peer := os.Getenv("PEER_IMP"); peer != "" {
		imp = testbed.Prefix + "/peer/flux-imp"
		if output, err := exec.Command("install", "-D", "-m", "4755", peer, imp).CombinedOutput(); err != nil {
			log.Fatalf("%v: %s", err, output)
		}
	}
	if *oldKernel {
		imp = denying(imp, firstNewCall, lastCall, "ENOSYS")
	}
})

// installed is the program under test, without what -old-kernel puts before it.
func installed() string {
	if *oldKernel {
		return testbed.FluxImp
	}
	return imp
}

// Package runtimecheck lists what package boot assumes of Go's runtime, and tries it.
package runtimecheck

import (
	"os"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/hint"
	"imp/internal/node"
	"imp/internal/privsep"
)

// A Front is the process that is tried.
type Front struct {
	*privsep.Process
	ThreadsMade func() int // by boot's threads.c
}

// assumptions is all that imp needs of Go's runtime, and that Go does not promise.
//
// One more needs no check: the C library starts the runtime by calling main. If it
// did not, there would be no split, and nothing here could run at all.
var assumptions = [...]struct {
	claim string
	holds func(Front) bool
}{
	{"finds its arguments and environment through the argv that main is given (runtime.c)", seesOurBlock},
	{"finds the auxiliary vector after that environment (runtime.c)", seesOurAuxv},
	{"sets its signal handlers through the C library's sigaction (signals.c)", signalsReachThePipe},
	{"turns a fault into a panic when its handler is called from ours (signals.c)", faultsPanic},
	{"makes every thread through the C library's pthread_create (threads.c)", threadsAreOurs},
	{"keeps idle threads, and uses them before it makes more (privsep.KeepThreads)", threadsAreKept},
}

// Check tries each assumption on the runtime that is
// linked in, so that one that a new Go breaks fails the build, and not the jobs.
func Check(p Front) error {
	for _, a := range assumptions {
		if !a.holds(p) {
			cause := "imp assumes that Go's runtime " + a.claim + ", and that of " + runtime.Version() + " does not"
			return hint.New(cause, "build with an earlier Go")
		}
	}
	return nil
}

func seesOurBlock(Front) bool {
	return slices.Equal(os.Args, []string{"imp"}) && slices.Equal(os.Environ(), []string{"GOMAXPROCS=1", "TZ="}) &&
		runtime.GOMAXPROCS(0) == 1
}

func seesOurAuxv(Front) bool {
	const atPageSize = 6
	auxv, err := unix.Auxv()
	return err == nil && slices.ContainsFunc(auxv, func(entry [2]uintptr) bool { return entry[0] == atPageSize })
}

// If the runtime has taken one of these over, it may end the process, which fails the check too.
func signalsReachThePipe(p Front) bool {
	for _, number := range []unix.Signal{unix.SIGUSR1, unix.SIGPIPE, unix.SIGTERM, unix.SIGQUIT, unix.SIGSEGV} {
		if unix.Kill(unix.Getpid(), number) != nil {
			return false
		}
		deadline := time.Now().Add(10 * time.Second)
		for p.Wait(-1, deadline).Signal.Number != number {
			if time.Now().After(deadline) {
				return false
			}
		}
	}
	return true
}

var nowhere *int

func faultsPanic(Front) (recovered bool) {
	defer func() { recovered = recover() != nil }()
	*nowhere++
	return false
}

func threadsAreOurs(p Front) bool {
	// A thread is counted just after it is made.
	for range 100 {
		threads, err := node.List(unix.AT_FDCWD, "/proc/self/task", -1)
		made := p.ThreadsMade()
		if made > 0 && (err == unix.ENOENT || len(threads) == 1+made) { // a build may have no /proc
			return true
		}
		time.Sleep(10 * time.Millisecond)
	}
	return false
}

func threadsAreKept(p Front) bool {
	const spare = 8
	privsep.KeepThreads(spare)
	time.Sleep(20 * time.Millisecond) // until all are idle
	made := p.ThreadsMade()
	privsep.KeepThreads(spare / 2)
	return made >= spare && made == p.ThreadsMade() && threadsAreOurs(p)
}

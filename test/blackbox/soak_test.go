package blackbox

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"imp/internal/monitor/record"
	"imp/internal/munge"
	"imp/test/testbed"
)

var soakLaunches = flag.Int("soak", 300, "launches in TestSoak")

// An outcome is what the caller saw of one launch.
type outcome struct {
	cancel syscall.Signal
	testbed.Result
}

// TestSoak launches 50 at a time, cancels a third of them at random moments, and restarts munged.
func TestSoak(t *testing.T) {
	ours(t)
	site(t)
	input := write(t, testbed.TempDir(t)+"/input", request(t), 0o644)
	outcomes := make([]outcome, *soakLaunches)
	var next atomic.Int64
	var outage time.Duration
	var workers sync.WaitGroup
	for range 50 {
		workers.Go(func() {
			for i := int(next.Add(1) - 1); i < len(outcomes); i = int(next.Add(1) - 1) {
				if i == len(outcomes)/2 {
					outage = restartMunged(t)
				}
				outcomes[i] = soakOnce(t, i, input)
			}
		})
	}
	workers.Wait()
	eventually(t, "no process or zombie is left", func() bool { return len(processesOf(owner))+len(processesOf(guest)) == 0 })

	trail := make([][]record.Record, len(outcomes))
	for _, r := range records(t) {
		i, err := strconv.Atoi(r.Args[2])
		must(t, err)
		trail[i] = append(trail[i], r)
	}
	counts := map[string]int{}
	for i, o := range outcomes {
		sequence := ""
		for _, r := range trail[i] {
			sequence += string(r.Event) + " "
		}
		counts[sequence]++
		if outage > munge.DefaultPatience && o.refusedForMunged(sequence) {
			continue // under emulation, a restart can take longer than a launch is meant to wait
		}
		if problem := o.judge(sequence); problem != "" {
			t.Errorf("launch %d: %s: %+v, recorded as %q", i, problem, o, sequence)
		}
	}
	t.Logf("munged was down for %v; launches by their records: %#v", outage, counts)
}

func restartMunged(t *testing.T) (outage time.Duration) {
	stopped := time.Now()
	testbed.Munge.Stop()
	time.Sleep(300 * time.Millisecond)
	if err := testbed.Munge.Start(); err != nil {
		t.Error(err)
	}
	return time.Since(stopped)
}

func soakOnce(t *testing.T, i int, input string) (o outcome) {
	random := rand.New(rand.NewPCG(uint64(i), 15))
	script := "echo ran"
	if random.IntN(3) == 0 {
		o.cancel = []syscall.Signal{syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGKILL}[random.IntN(3)]
		if script += "; exec sleep 600"; o.cancel != syscall.SIGTERM {
			script = "setsid sleep 600 & " + script
		}
	}
	var stdout, stderr strings.Builder
	cmd := withEnv(impExec("/bin/sh", "-c", script, strconv.Itoa(i)), "FLUX_IMP_EXEC_HELPER=cat "+input)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Start(); err != nil {
		t.Error(err)
		return o
	}
	if o.cancel != 0 {
		time.Sleep(time.Duration(random.ExpFloat64() * float64(300*time.Millisecond)))
		syscall.Kill(-cmd.Process.Pid, o.cancel)
	}
	defer time.AfterFunc(testbed.Patience, func() { t.Errorf("launch %d hangs", i); cmd.Process.Kill() }).Stop()
	cmd.Wait()
	o.Result = testbed.Result{Stdout: stdout.String(), Stderr: stderr.String(), Status: cmd.ProcessState.Sys().(syscall.WaitStatus)}
	return o
}

func (o outcome) refusedForMunged(sequence string) bool {
	return sequence == "refuse " && o.Status != 0 && o.Stdout == "" && strings.Contains(o.Stderr, munge.ErrUnavailable.Error())
}

func (o outcome) judge(sequence string) (problem string) {
	switch {
	case o.cancel == 0 && (o.Status != 0 || o.Stdout != "ran\n" || o.Stderr != ""):
		return "a false refusal"
	case o.cancel != 0 && !o.Status.Signaled():
		return fmt.Sprint("did not end by ", o.cancel)
	case o.Stdout != "" && sequence != "start end ":
		return "ran without its records"
	case sequence != "start end " && sequence != "start refuse " && sequence != "refuse " && sequence != "":
		return "a record is lost" // none at all is right for a signal that came before main
	}
	return ""
}

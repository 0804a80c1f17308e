package main

import (
	"fmt"
	"log"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"imp/test/testbed"
)

// launch runs `exec /bin/true x` to its end, and returns the milliseconds that took.
func (c contender) launch(input string, helper bool) float64 {
	return measure(input, helper, c.path, "exec", "/bin/true", "x").elapsed
}

// A cost is that of a program with its children. The times are in milliseconds.
type cost struct{ elapsed, processor, faults float64 }

// measure runs a program as the owner.
func measure(input string, helper bool, args ...string) cost {
	return measureIn(nil, input, helper, args...)
}

// measureIn is measure in a cgroup, or with nil in ours.
func measureIn(group *os.File, input string, helper bool, args ...string) cost {
	stdin, err := syscall.Open(input, syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
	check(err)
	defer syscall.Close(stdin)
	attr := &syscall.ProcAttr{Dir: "/", Files: []uintptr{uintptr(stdin), uintptr(stdin), 2}, Sys: testbed.Owner.Command("").SysProcAttr}
	attr.Sys.Setsid = false // a session is a scheduling group, which Flux does not make either
	if group != nil {
		attr.Sys.UseCgroupFD, attr.Sys.CgroupFD = true, int(group.Fd())
	}
	if helper {
		attr.Env = []string{"FLUX_IMP_EXEC_HELPER=/bin/cat " + input}
	}
	began := time.Now()
	pid, err := syscall.ForkExec(args[0], args, attr)
	check(err)
	var status syscall.WaitStatus
	var used syscall.Rusage
	for {
		if _, err := syscall.Wait4(pid, &status, 0, &used); err != syscall.EINTR {
			break
		}
	}
	if status != 0 {
		log.Fatalf("%s: a false refusal, with wait status %#x", args[0], int(status))
	}
	return cost{milliseconds(time.Since(began)), float64(used.Utime.Nano()+used.Stime.Nano()) / 1e6, float64(used.Minflt)}
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

// interleave takes n samples from each contender in turn, starting each round with another.
func interleave(n int, sample func(contender) float64) [][]float64 {
	series := make([][]float64, len(field))
	for round := range n {
		for i := range field {
			i = (i + round) % len(field)
			field[i].choose()
			series[i] = append(series[i], sample(field[i]))
		}
	}
	return series
}

func latency() {
	heading("time for one launch")
	for _, c := range []struct {
		kib    int
		helper bool
	}{{2, false}, {16, false}, {16, true}, {256, false}, {1024, false}} {
		input := signedInput(c.kib << 10)
		series := interleave(*runs, func(imp contender) float64 { return imp.launch(input, c.helper) })
		label := fmt.Sprintf("%d KiB", c.kib)
		if c.helper {
			label += " by helper"
		}
		row(label+", median", "ms", quantiles(series, 0.5))
		row(label+", p99", "ms", quantiles(series, 0.99))
	}
}

func throughput() {
	heading("launches a second, 16 KiB")
	input := signedInput(16 << 10)
	for _, atOnce := range []int{2, 16, 128} {
		series := interleave(3, func(c contender) float64 {
			var started atomic.Int64
			var workers sync.WaitGroup
			total, began := max(*runs, 4*atOnce), time.Now()
			for range atOnce {
				workers.Go(func() {
					for started.Add(1) <= int64(total) {
						c.launch(input, false)
					}
				})
			}
			workers.Wait()
			return float64(total) / time.Since(began).Seconds()
		})
		row(fmt.Sprintf("%d at once", atOnce), "/s", quantiles(series, 0.5))
		os.Remove(testbed.AuditFile)
	}
}

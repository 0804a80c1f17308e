package main

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"imp/test/testbed"
)

// A running job waits for the end of its stdin.
type running struct {
	cmd   *exec.Cmd
	stdin io.Closer
	pids  []int // the IMP's
}

// start launches script, which must print $PPID and then wait for stdin.
func (c contender) start(input, script string, prepare func(*exec.Cmd)) running {
	cmd := testbed.Owner.Command(c.path, "exec", "/bin/sh", "-c", script)
	cmd.Env, cmd.Stderr = append(cmd.Env, "FLUX_IMP_EXEC_HELPER=cat "+input), os.Stderr
	stdin, err := cmd.StdinPipe()
	check(err)
	stdout, err := cmd.StdoutPipe()
	check(err)
	if prepare != nil {
		prepare(cmd)
	}
	check(cmd.Start())
	var parent int
	_, err = fmt.Fscan(bufio.NewReader(stdout), &parent)
	check(err)
	return running{cmd, stdin, slices.Compact([]int{cmd.Process.Pid, parent})}
}

const waiter = "echo $PPID; exec cat"

func (r running) finish() {
	r.stdin.Close()
	check(r.cmd.Wait())
}

// sum adds up the named fields in the matching files of the IMP's processes.
func (r running) sum(pattern string, names ...string) (total float64) {
	for _, pid := range r.pids {
		paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/%s", pid, pattern))
		for _, path := range paths {
			text, err := os.ReadFile(path)
			check(err)
			for line := range strings.Lines(string(text)) {
				if fields := strings.Fields(line); len(fields) > 1 && slices.Contains(names, fields[0]) {
					n, _ := strconv.ParseFloat(fields[1], 64)
					total += n
				}
			}
		}
	}
	return total
}

func held() {
	heading("held while the job runs")
	for _, kib := range []int{2, 1024} {
		input := signedInput(kib << 10)
		for _, measure := range [][2]string{{"private dirty", "Private_Dirty:"}, {"anonymous PSS", "Pss_Anon:"}} {
			row(fmt.Sprintf("%s, %d KiB", measure[0], kib), "MiB", quantiles(interleave(3, func(c contender) float64 {
				job := c.start(input, waiter, nil)
				defer job.finish()
				time.Sleep(100 * time.Millisecond)
				return job.sum("smaps_rollup", measure[1]) / 1024
			}), 0.5))
		}
	}
	var jobs []running
	for _, c := range field {
		c.choose()
		jobs = append(jobs, c.start(signedInput(2<<10), waiter, nil))
	}
	switches := func(r running) float64 {
		return r.sum("task/*/status", "voluntary_ctxt_switches:", "nonvoluntary_ctxt_switches:")
	}
	time.Sleep(time.Second)
	var wakeUps []float64
	for _, job := range jobs {
		wakeUps = append(wakeUps, -switches(job))
	}
	time.Sleep(*idle)
	for i, job := range jobs {
		wakeUps[i] += switches(job)
		job.finish()
	}
	fmt.Printf("wake-ups in %v idle: %v\n", *idle, wakeUps)
}

func scale() {
	fmt.Println("large jobspecs, imp alone: median time; the peak RSS of the two halves, added")
	ours.choose()
	var base float64
	for _, size := range []int{2 << 10, 1 << 20, 4 << 20, 16 << 20} {
		input := signedInput(size)
		info, err := os.Stat(input)
		check(err)
		var times []float64
		for range 15 {
			times = append(times, ours.launch(input, false))
		}
		job := ours.start(input, waiter, nil)
		time.Sleep(100 * time.Millisecond)
		j := float64(info.Size()) / (1 << 20)
		peak, dirty := job.sum("status", "VmHWM:")/1024, job.sum("smaps_rollup", "Private_Dirty:")/1024
		job.finish()
		if base == 0 {
			base = peak
		}
		fmt.Printf("%6d KiB %8.2f ms   peak %6.1f MiB, %.1f times J above the first   then private dirty %.2f MiB\n",
			size>>10, quantiles([][]float64{times}, 0.5)[0], peak, (peak-base)/j, dirty)
	}
}

func ending() {
	heading("last process's end to ours")
	dir, remove := newCgroup("imp-shell.bench")
	defer remove()
	input := signedInput(2 << 10)
	series := interleave(9, func(c contender) float64 {
		job := c.start(input, "exec 3<&0; cat <&3 & echo $PPID", func(cmd *exec.Cmd) {
			cmd.SysProcAttr.UseCgroupFD, cmd.SysProcAttr.CgroupFD = true, int(dir.Fd())
		})
		time.Sleep(300 * time.Millisecond)
		began := time.Now()
		job.finish()
		return milliseconds(time.Since(began))
	})
	row("in a job cgroup, median", "ms", quantiles(series, 0.5))
	row("in a job cgroup, most", "ms", quantiles(series, 1))
}

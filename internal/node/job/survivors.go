package job

import (
	"maps"
	"slices"
	"strconv"
	"time"

	"imp/internal/node"
)

// Survivors describes the first few of the job's processes that are left, and counts them all.
func (j *Job) Survivors(few int) (first node.Survivors, count int) {
	all := j.takeCensus()
	for _, pid := range slices.Sorted(maps.Keys(all)) {
		all.with(pid, func(p process) {
			thread, s := p.heldThread()
			if thread == "" { // a zombie, which only waits for a stuck parent
				return
			}
			if count++; count <= few {
				function := waitsIn("/proc/" + strconv.Itoa(pid) + "/" + thread)
				first = append(first, node.Survivor{PID: pid, Name: s.name, State: s.state, WaitsIn: function})
			}
		})
	}
	return first, count
}

// heldThread returns the folder, below p's, of a thread that has not ended, or whose
// end a debugger holds back. The first thread is a zombie while another is stuck.
func (p process) heldThread() (folder string, s status) {
	threads, _ := node.List(p.dir, "task", -1) // none, if it has ended just now
	for _, thread := range threads {
		s = readStatus(p.dir, "task/"+thread+"/status")
		if hasEnded := s.state == "" || s.state == "Z" || s.state == "X"; !hasEnded || s.traced {
			return "task/" + thread, s
		}
	}
	return "", s
}

// waitsIn returns "" if the kernel does not tell. Some kernels read wchan under a
// lock that a stuck process can hold, so the read is left behind if it is slow.
func waitsIn(thread string) string {
	answer := make(chan string, 1)
	go func() {
		function, _ := node.Read(thread + "/wchan")
		answer <- function
	}()
	select {
	case function := <-answer:
		if function != "0" {
			return function
		}
	case <-time.After(time.Second):
	}
	return ""
}

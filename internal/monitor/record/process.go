package record

import (
	"os"
	"strconv"
	"strings"

	"imp/internal/node"
)

// A Process names one process for all time, although its pid will be used again.
type Process struct {
	PID          int    `json:"pid"`
	StartTicks   uint64 `json:"start_ticks"` // since the boot, as /proc/PID/stat has them
	BootID       string `json:"boot_id"`
	PIDNamespace string `json:"pid_ns"`
}

// Self returns this process, or nil if /proc cannot tell. That stops no launch:
// a reader then does not say whether the launch still runs.
func Self() *Process {
	const startField = 19 // after the name, which may hold anything
	pid := os.Getpid()
	stat, statErr := node.Read("/proc/self/stat")
	boot, bootErr := node.Read("/proc/sys/kernel/random/boot_id")
	namespace, linkErr := os.Readlink("/proc/self/ns/pid")
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	ours := strings.HasPrefix(stat, strconv.Itoa(pid)+" ") // or else /proc is that of another pid namespace
	if statErr != nil || bootErr != nil || linkErr != nil || !ours || len(fields) <= startField {
		return nil
	}
	ticks, err := strconv.ParseUint(fields[startField], 10, 64)
	if err != nil {
		return nil
	}
	return &Process{PID: pid, StartTicks: ticks, BootID: strings.TrimSpace(boot), PIDNamespace: namespace}
}

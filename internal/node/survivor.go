package node

import (
	"cmp"
	"fmt"
	"strings"
)

// A Survivor is a process that has outlived SIGKILL. The JSON form is part of the audit format.
type Survivor struct {
	PID     int    `json:"pid"`
	Name    string `json:"name"`               // which the job chose
	State   string `json:"state"`              // as in ps, such as "D"
	WaitsIn string `json:"waits_in,omitempty"` // a function of the kernel's
}

// Survivors are the first few of a job's.
type Survivors []Survivor

// String describes them on one line, with each name in quotes.
func (all Survivors) String() string {
	texts := make([]string, len(all))
	for i, p := range all {
		texts[i] = fmt.Sprintf("pid %d %q, state %s, in %s", p.PID, p.Name, p.State, cmp.Or(p.WaitsIn, "an unknown call"))
	}
	return strings.Join(texts, "; ")
}

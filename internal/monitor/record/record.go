// Package record writes the trail of launches and refusals. docs/audit.md
// describes the format, which only ever gains fields.
package record

import (
	"time"

	"imp/internal/envelope"
	"imp/internal/node"
	"imp/internal/node/cgroup"
)

// Version is the value of every record's "v".
const Version = 1

// An Event is a step in a launch. Each occurs at most once for an ID, in one of
// these sequences: refuse; start, refuse; start, end; and those with a stuck after the start, before or after the end.
type Event string

// The events.
const (
	Start  Event = "start"
	End    Event = "end"
	Refuse Event = "refuse"
	Stuck  Event = "stuck" // some of the job's processes have outlived SIGKILL
)

// A Fault says who is to blame for a refusal.
type Fault string

// The faults.
const (
	JobFault  Fault = "job"  // any healthy node would refuse this job
	NodeFault Fault = "node" // this node might refuse any job
)

// A Record is one line of the audit file. The signer's credential covers User,
// Digest and Signed; the rest is the node's word.
type Record struct {
	V       int       `json:"v"`
	Event   Event     `json:"event"`
	ID      string    `json:"id"`
	Time    time.Time `json:"time"`
	Host    string    `json:"host"`
	Owner   uint32    `json:"owner"`
	User    *uint32   `json:"user,omitempty"` // the proven signer, or whom a run command runs as
	Command string    `json:"command"`        // "exec" or "run"
	Name    string    `json:"name,omitempty"` // the NAME of a run command

	// The owner's word, which nothing proves.
	Job         string  `json:"job,omitempty"`          // the Flux job id, in decimal
	JobUser     *uint32 `json:"job_user,omitempty"`     // FLUX_JOB_USERID of a run command
	ClaimedUser *uint32 `json:"claimed_user,omitempty"` // whom J names, if its signature was not proven

	Shell     string   `json:"shell,omitempty"` // or the path of a run command
	Args      []string `json:"args,omitempty"`
	Truncated bool     `json:"truncated,omitempty"` // Args were capped

	Digest     string          `json:"digest,omitempty"`
	Signed     time.Time       `json:"signed,omitzero"`
	Credential string          `json:"credential,omitempty"`
	Claims     envelope.Claims `json:"claims,omitzero"`
	Devices    *Devices        `json:"devices,omitempty"`
	Approval   *Approval       `json:"approval,omitempty"`
	Monitor    *Process        `json:"monitor,omitempty"` // in the start record alone

	Private        []string          `json:"private,omitempty"`         // the folders of which the job has its own
	PrivateBacking map[string]string `json:"private_backing,omitempty"` // by folder
	PrivateSize    map[string]string `json:"private_size,omitempty"`    // by folder
	PrivateIPC     bool              `json:"private_ipc,omitempty"`

	Reason  string `json:"reason,omitempty"`
	Fault   Fault  `json:"fault,omitempty"`    // of a refusal that is no cancel
	OneUser bool   `json:"one_user,omitempty"` // the node's fault may strike this user alone
	// EndSignal is the first signal from the caller that asked for the job's end.
	EndSignal int            `json:"end_signal,omitempty"`
	Stuck     Survivors      `json:"stuck,omitempty"` // the first few; repeated in the end record
	Exit      *int           `json:"exit,omitempty"`
	Signal    int            `json:"signal,omitempty"`
	Runtime   float64        `json:"runtime,omitempty"` // seconds
	Usage     *Usage         `json:"usage,omitempty"`
	Cgroup    *cgroup.Totals `json:"cgroup,omitempty"`     // if the job had one of its own; daemons included
	Left      *int64         `json:"left_bytes,omitempty"` // in the private folders
}

// The processes that have outlived SIGKILL.
type (
	Survivor  = node.Survivor
	Survivors = node.Survivors
)

// Devices is the device policy that was enforced.
type Devices struct {
	Policy string   `json:"policy"`
	Allow  []string `json:"allow"` // such as "c 1:3 rwm"
}

// Approval is a second person's answer to a challenge.
type Approval struct {
	Challenge string `json:"challenge"`
	Outcome   string `json:"outcome"` // approved, wrong, short, empty, late or cancelled
}

// Usage is what the job's processes used, as far as they were waited for.
type Usage struct {
	UserSeconds   float64 `json:"user_seconds"`
	SystemSeconds float64 `json:"system_seconds"`
	MaxRSSKiB     int64   `json:"max_rss_kib"`
}

// Package config reads the IMP's settings. docs/imp.toml.5.md describes them.
package config

import (
	"time"

	"imp/internal/envelope"
	"imp/internal/munge"
)

// Version is the release, without a leading "v". The Makefile sets it from git.
var Version = "0.0.0"

// Config is the settings in force.
type Config struct {
	LogLevel  string // warning, info or debug
	AllowSudo bool
	Sign      Sign
	Exec      Exec
	Run       map[string]Run
	Audit     Audit

	// Origins lists the files that replaced the C IMP's keys in "sign", "exec" and each "run.NAME". It also lists
	// those that set "allow-sudo", the path of "audit", and each inner table, such as "exec.revoked".
	Origins  map[string][]string
	Warnings []error
}

// Origin returns the last of a unit's Origins, or "".
func (c *Config) Origin(unit string) string {
	if files := c.Origins[unit]; len(files) > 0 {
		return files[len(files)-1]
	}
	return ""
}

// Sign is the [sign] table.
type Sign struct {
	MaxTTL          int64 // seconds
	DefaultType     string
	AllowedTypes    []string
	Socket          string // empty for libmunge's own
	PreviousSockets []string
}

// Exec is the [exec] table.
type Exec struct {
	AllowedUsers       []string
	AllowedShells      []string
	AllowUnprivileged  bool
	PAM                bool
	RaiseExceptions    bool // a refusal that is the job's fault is reported to Flux
	KillLeftovers      bool // what outlives the shell is ended, even without a cancel
	AllowedEnvironment []string
	RequireClaims      []string
	Revoked            map[string]Revocation // by user name or uid
	Private            Private
}

// A Revocation says which of a user's jobs are refused. The zero value refuses none.
type Revocation struct {
	Before time.Time // those signed before then
	Always bool
}

// Run is a [run.NAME] table. Path is checked when the command is run, so that
// a fault in it does not disable the others.
type Run struct {
	Path               string
	AllowedUsers       []string
	AllowedEnvironment []string
	Approval           *Approval
	JournalOnly        bool // its starts and ends stay out of the audit file, unless it needs an approval
}

// Approval is a [run.NAME.approval] table. PublicKey is parsed when it is used.
type Approval struct {
	PublicKey     string
	KeyIndex      *int
	HostID        string // empty for the host's name
	HostIDType    string
	URLPrefix     string
	MinCodeLength int
	Timeout       time.Duration
}

// Audit is the [audit] table.
type Audit struct {
	Path string // empty for no file
	Sync bool
	Warn bool // a launch goes on if the node cannot write the file
}

const defaultMaxTTL = 14 * 24 * 3600

// Default returns the settings with no file: munge only, two weeks, and nobody may launch.
func Default() *Config {
	return &Config{
		LogLevel: "info",
		Sign:     Sign{MaxTTL: defaultMaxTTL, DefaultType: envelope.Munge, AllowedTypes: []string{envelope.Munge}},
		Exec:     Exec{RaiseExceptions: true, AllowedEnvironment: []string{"*"}, Revoked: map[string]Revocation{}},
		Run:      map[string]Run{},
		Origins:  map[string][]string{},
	}
}

// Realm returns the mungeds to ask, with the default patience.
func (s Sign) Realm() munge.Realm {
	return munge.Realm{Socket: s.Socket, Previous: s.PreviousSockets, Patience: munge.DefaultPatience}
}

// Verifier returns a verifier of these settings, for a process with that real uid.
func (s Sign) Verifier(realm munge.Realm, realUID uint32) envelope.Verifier {
	return envelope.Verifier{AllowedTypes: s.AllowedTypes, MaxTTL: s.MaxTTL, Munge: realm, RealUID: realUID}
}

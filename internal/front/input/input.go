// Package input parses what a resource manager gives to imp exec (RFC 15):
//
//	{"J": "...", "options": {"DevicePolicy": "...", "DeviceAllow": [["...", "..."]]}}
//
// Keys are case-sensitive, unknown ones are ignored, and of two alike the last
// counts. No message quotes the input. The monitor never uses this package.
package input

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"imp/internal/envelope"
)

// MaxSize limits the input: the largest J, and 2 MiB for the rest.
const MaxSize = envelope.MaxSize + 2<<20

// ErrTooLarge reports input above MaxSize.
var ErrTooLarge error = envelope.Defect{Err: errors.New("input is too large: the limit for a jobspec is 16 MiB")}

// An Input is a request to launch.
type Input struct {
	J            []byte // as a rule, it points into the parsed bytes
	DevicePolicy string
	DeviceAllow  []Entry
}

// An object leaves its values undecoded. A struct would match keys in any case.
type object map[string]json.RawMessage

// Parse parses data.
func Parse(data []byte) (Input, error) {
	j, before, after := cutJ(data)
	if j == nil {
		return parseStandard(data)
	}
	if isBare(before, after) {
		return Input{J: j, DevicePolicy: "auto"}, nil
	}
	in, err := parseStandard(bytes.Join([][]byte{before, after}, nil))
	in.J = j
	return in, err
}

// parseStandard defines what Parse accepts. It copies J twice and is ten times slower.
func parseStandard(data []byte) (Input, error) {
	var top object
	if err := json.Unmarshal(data, &top); err != nil {
		cause := "not an object"
		if _, ok := errors.AsType[*json.SyntaxError](err); ok {
			cause = "malformed or cut short"
		}
		if len(bytes.TrimSpace(data)) == 0 {
			cause = "nothing was given"
		}
		return Input{}, fmt.Errorf(`invalid json input: %s; hint: the form is {"J": "..."}`, cause)
	}
	var j *string
	if json.Unmarshal(top["J"], &j) != nil || j == nil {
		return Input{}, errors.New(`invalid json input: "J" is missing or not a string`)
	}
	in := Input{J: []byte(*j), DevicePolicy: "auto"}
	if err := in.parseOptions(top["options"]); err != nil {
		return Input{}, fmt.Errorf("failed to parse device containment policy: %w", err)
	}
	return in, nil
}

// parseOptions takes no null for a default: what was meant is not known, and it may have been confinement.
func (in *Input) parseOptions(raw json.RawMessage) error {
	var options object
	if raw != nil && (json.Unmarshal(raw, &options) != nil || options == nil) {
		return errors.New(`"options" is not an object`)
	}
	if raw, ok := options["DevicePolicy"]; ok && (raw[0] != '"' || json.Unmarshal(raw, &in.DevicePolicy) != nil) {
		return errors.New("DevicePolicy is not a string")
	}
	raw, ok := options["DeviceAllow"]
	if !ok {
		return nil
	}
	malformed := errors.New("DeviceAllow is not a list of [specifier, access] pairs")
	var pairs [][]*string
	if json.Unmarshal(raw, &pairs) != nil || pairs == nil {
		return malformed
	}
	for _, pair := range pairs {
		if len(pair) != 2 || pair[0] == nil || pair[1] == nil {
			return malformed
		}
		in.DeviceAllow = append(in.DeviceAllow, Entry{Specifier: *pair[0], Access: *pair[1]})
	}
	return nil
}

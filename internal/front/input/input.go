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
	"slices"

	"imp/internal/envelope"
	"imp/internal/front/rawjson"
	"imp/internal/hint"
	"imp/internal/node/device"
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

// Parse parses data. Of a DeviceAllow that is too long, it keeps just enough for Devices to refuse it.
func Parse(data []byte) (Input, error) {
	top := rawjson.Of(data)
	value := top.Member("J")
	switch {
	case len(bytes.TrimSpace(data)) == 0:
		return Input{}, invalid("nothing was given")
	case !isValid(top, value):
		return Input{}, invalid("malformed or cut short")
	case !top.IsObject() && string(top) != "null":
		return Input{}, invalid("not an object")
	}
	j, isString := value.Text()
	if !isString {
		return Input{}, errors.New(`invalid json input: "J" is missing or not a string`)
	}
	in := Input{J: j, DevicePolicy: "auto"}
	if err := in.parseOptions(top.Member("options")); err != nil {
		return Input{}, fmt.Errorf("failed to parse device containment policy: %w", err)
	}
	return in, nil
}

func invalid(cause string) error {
	return hint.New("invalid json input: "+cause, `the form is {"J": "..."}`)
}

// isValid is json.Valid, which is slow. So it is not shown a plain J that makes up most of the input.
func isValid(top, j rawjson.Value) bool {
	text, isPlain := j.PlainText()
	if !isPlain || len(text) < len(top)/2 {
		return json.Valid(top)
	}
	start := cap(top) - cap(text) // both point into one array
	return json.Valid(slices.Concat(top[:start], top[start+len(text):]))
}

// parseOptions takes no null for a default: what was meant is not known, and it may have been confinement.
func (in *Input) parseOptions(options rawjson.Value) error {
	if options != nil && !options.IsObject() {
		return errors.New(`"options" is not an object`)
	}
	if policy := options.Member("DevicePolicy"); policy != nil {
		name, isString := policy.Text()
		if !isString {
			return errors.New("DevicePolicy is not a string")
		}
		in.DevicePolicy = string(name)
	}
	allow := options.Member("DeviceAllow")
	if allow != nil && !allow.IsArray() {
		return errNoPairs
	}
	for pair := range allow.Items() {
		if len(in.DeviceAllow) > device.MaxRules {
			break
		}
		entry, err := parseEntry(pair)
		if err != nil {
			return err
		}
		in.DeviceAllow = append(in.DeviceAllow, entry)
	}
	return nil
}

var errNoPairs = errors.New("DeviceAllow is not a list of [specifier, access] pairs")

func parseEntry(pair rawjson.Value) (Entry, error) {
	var texts []string
	for item := range pair.Items() {
		text, isString := item.Text()
		if !isString || len(texts) == 2 {
			return Entry{}, errNoPairs
		}
		texts = append(texts, string(text))
	}
	if !pair.IsArray() || len(texts) != 2 {
		return Entry{}, errNoPairs
	}
	return Entry{Specifier: texts[0], Access: texts[1]}, nil
}

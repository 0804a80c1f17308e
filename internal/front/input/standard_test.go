package input

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
)

// An object leaves its values undecoded. A struct would match keys in any case.
type object map[string]json.RawMessage

// parseStandard defines what Parse accepts. It leaves everything to encoding/json.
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
		return Input{}, invalid(cause)
	}
	var j *string
	if json.Unmarshal(top["J"], &j) != nil || j == nil {
		return Input{}, errors.New(`invalid json input: "J" is missing or not a string`)
	}
	in := Input{J: []byte(*j), DevicePolicy: "auto"}
	if err := standardOptions(&in, top["options"]); err != nil {
		return Input{}, fmt.Errorf("failed to parse device containment policy: %w", err)
	}
	return in, nil
}

func standardOptions(in *Input, raw json.RawMessage) error {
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

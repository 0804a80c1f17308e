package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"unicode/utf8"

	"imp/internal/cli/signing"
	"imp/internal/kvenc"
	"imp/internal/safetext"
)

func init() {
	register(command{
		name:    "inspect",
		args:    "[--json] [FILE]",
		summary: "Show J's header and payload without verifying them.",
		example: "imp-client inspect job.J",
		setup: func(flags *flag.FlagSet) func([]string) error {
			asJSON := flags.Bool("json", false, "print one JSON object")
			return func(args []string) error { return inspect(args, *asJSON) }
		},
	})
}

type inspection struct {
	Verified      bool                       `json:"verified"` // never
	Header        map[string]json.RawMessage `json:"header"`
	Payload       *string                    `json:"payload,omitempty"`
	PayloadBase64 []byte                     `json:"payload_base64,omitempty"` // in its place, if it is not UTF-8
}

func inspect(args []string, asJSON bool) error {
	request, err := readSavedRequest(args)
	if err != nil {
		return err
	}
	payload, err := signing.Payload(request.Envelope)
	if err != nil {
		return err
	}
	if !asJSON {
		text := "NOT VERIFIED: anyone could have written this; `imp-client verify` checks it.\n\n"
		for _, pair := range request.Envelope.Header.Pairs() {
			text += fmt.Sprintf("%-10s %s\n", safetext.Line(pair.Key), safetext.Line(string(pair.Value)))
		}
		_, err := fmt.Printf("%s\npayload, %d bytes:\n%s", text, len(payload), safeLines(string(payload)))
		return err
	}
	result := inspection{Header: map[string]json.RawMessage{}}
	for _, pair := range request.Envelope.Header.Pairs() {
		value := pair.Value
		if pair.Type == kvenc.String || pair.Type == kvenc.Time || !json.Valid(value) { // inf and nan are not JSON
			value, _ = json.Marshal(string(value))
		}
		result.Header[pair.Key] = value
	}
	if utf8.Valid(payload) {
		result.Payload = new(string(payload))
	} else {
		result.PayloadBase64 = payload
	}
	return json.NewEncoder(os.Stdout).Encode(result)
}

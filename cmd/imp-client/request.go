package main

import (
	"errors"
	"flag"
	"net/http"
	"strings"
	"time"

	"imp/internal/gateway/client"
	"imp/internal/gateway/hmacauth"
)

func init() {
	register(command{
		name:    "request",
		args:    "--key PEM [--client-key FILE] [FLAGS] URL",
		summary: "Call a gateway, check its signed answer, and print the body",
		example: "imp-client request --key gateway.pub --client-key portal.json --verify job.J http://127.0.0.1:8639/v1/verify\n" +
			"imp-client request --key gateway.pub --client-key security.json 'http://127.0.0.1:8639/v1/audit?limit=10'",
		lists: []string{"header", "sign-headers"},
		setup: setupRequest,
	})
}

func setupRequest(flags *flag.FlagSet) func([]string) error {
	r := client.Request{Header: http.Header{}, Timeout: time.Minute}
	flags.StringVar(&r.KeyFile, "key", "", "the gateway's public key, in the file `PEM`")
	flags.StringVar(&r.ClientKeyFile, "client-key", "", "sign with the key in `FILE`, from keygen client")
	flags.StringVar(&r.Identity, "identity", "", "the client's `NAME`, if that file has several")
	flags.StringVar(&r.CAFile, "ca-file", "", "trust the authorities in `FILE`, not the system's")
	flags.StringVar(&r.DataFile, "data", "", "POST the content of `FILE` (- for standard input)")
	flags.StringVar(&r.JFile, "verify", "", "POST the J in `FILE` (- for standard input)")
	flags.StringVar(&r.SaveFile, "save", "", "also write the whole answer to `FILE`, for verify-http")
	flags.Func("timeout", "give up after this `TIME`, not 1m", func(text string) (err error) {
		if r.Timeout, err = time.ParseDuration(text); err != nil || r.Timeout <= 0 {
			return errors.New("it takes a time above zero, with the unit s, m or h")
		}
		return nil
	})
	flags.Func("header", "send the header `'NAME: VALUE'`", func(text string) error {
		name, value, found := strings.Cut(text, ":")
		if !found {
			return errors.New("the form is 'NAME: VALUE'")
		}
		r.Header.Add(name, strings.TrimSpace(value))
		return nil
	})
	flags.Func("sign-headers", "also sign these `NAMES`, with commas: the gateway's hmac.headers",
		commaList(&r.SignedHeaders, func(name string) (string, error) { return name, hmacauth.CheckHeaderName(name) }))
	return func(args []string) error {
		switch {
		case len(args) != 1:
			return usageError("one URL required")
		case r.KeyFile == "":
			return usageError("--key required: the public key that keygen gateway printed")
		case r.DataFile != "" && r.JFile != "":
			return usageError("--data and --verify exclude each other")
		}
		return r.Print(args[0])
	}
}

// commaList makes a flag that adds to list each time that it is given.
func commaList[T any](list *[]T, parse func(string) (T, error)) func(string) error {
	return func(text string) error {
		for item := range strings.SplitSeq(text, ",") {
			value, err := parse(item)
			if err != nil {
				return err
			}
			*list = append(*list, value)
		}
		return nil
	}
}

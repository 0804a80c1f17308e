package main

import (
	"fmt"
	"log"
	"os/exec"

	"imp/test/testbed"
)

// floor shows what a launch costs beside the least that its design can: see testdata/floor.
// --version also starts and ends both halves, but with all of imp's packages.
func floor() {
	type program struct {
		name string
		args []string
	}
	programs := []program{
		{"the floor", []string{buildFloor()}},
		{"imp --version", []string{audited.path, "--version"}},
	}
	for _, c := range field[1:] {
		programs = append(programs, program{c.name + ", a launch", []string{c.path, "exec", "/bin/true", "x"}})
	}

	audited.choose()
	input := signedInput(16 << 10)
	elapsed, processor, faults := make([][]float64, len(programs)), make([][]float64, len(programs)), make([][]float64, len(programs))
	for range *runs {
		for i, p := range programs {
			c := measure(input, false, p.args...)
			elapsed[i] = append(elapsed[i], c.elapsed)
			processor[i] = append(processor[i], c.processor)
			faults[i] = append(faults[i], c.faults)
		}
	}

	fmt.Printf("%-26s%12s%12s%16s%12s\n", "16 KiB, medians", "elapsed", "processor", "above the floor", "page faults")
	e, p, f := quantiles(elapsed, 0.5), quantiles(processor, 0.5), quantiles(faults, 0.5)
	for i, program := range programs {
		fmt.Printf("%-26s%9.2f ms%9.2f ms%13.2f ms%12.0f\n", program.name, e[i], p[i], p[i]-p[0], f[i])
	}
}

// buildFloor links it as the setuid program is linked.
func buildFloor() (path string) {
	path = "/run/tmp/floor"
	build := exec.Command("make", "-s", "-C", testbed.Checkout(), "floor", "BUILD=/run/tmp")
	if output, err := build.CombinedOutput(); err != nil {
		log.Fatalf("cannot build the floor: %v: %s", err, output)
	}
	return path
}

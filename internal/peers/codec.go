package peers

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"os/exec"
	"slices"
	"strconv"
)

// Codec runs a driver that takes the arguments of codec-peer.
type Codec struct {
	Command []string
	Name    string // "raptor", "raptorq" or "zfec"
}

// Run gives the driver a verb, its numbers and its input, and returns its output.
func (c Codec) Run(ctx context.Context, input []byte, verb string, numbers ...int) ([]byte, error) {
	args := slices.Concat(c.Command[1:], []string{verb, c.Name})
	for _, n := range numbers {
		args = append(args, strconv.Itoa(n))
	}
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, c.Command[0], args...)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), &stderr
	output, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%v: %w: %s", cmd, err, &stderr)
	}
	return output, nil
}

// AppendSymbol adds a symbol to the input of the verb "decode".
func AppendSymbol(input []byte, esi int, symbol []byte) []byte {
	return append(binary.BigEndian.AppendUint32(input, uint32(esi)), symbol...)
}

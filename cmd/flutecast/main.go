// Flutecast sends files to many receivers at once, over FLUTE on UDP multicast.
package main

import (
	"context"
	"errors"
	"io"
	"os"
	"os/signal"
	"syscall"
)

const (
	exitFailed = 1
	exitUsage  = 2
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

// run executes one command line and returns its exit status.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	started := watchStart(root)

	err := root.ExecuteContext(withScreen(ctx, stderr))
	if err == nil {
		return 0
	}
	if _, usage := errors.AsType[usageError](err); usage || !*started {
		printUsageError(stderr, args, err, usage)
		return exitUsage
	}
	printError(stderr, err.Error())
	return exitFailed
}

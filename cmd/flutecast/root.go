package main

import (
	"github.com/spf13/cobra"
)

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "flutecast",
		Short: "Send files to many receivers at once, over FLUTE on UDP multicast",
		Long: `Flutecast copies files to many machines at once. It sends each packet one time, by UDP multicast,
so more receivers add little time. It repairs what gets lost, and a file
appears at a receiver only when it is whole and verified.`,
		Example: `# Copy a folder to 20 machines. First, on each of them:
flutecast recv --out incoming --iface eth0 --once
# Then, on the machine that has the folder:
flutecast send app --iface eth0 --wait-for 20
# See it work on this machine alone.
flutecast demo`,
		DisableSuggestions: true, // printUsageError makes its own
		Version:            version(),
		SilenceErrors:      true,
		SilenceUsage:       true,
	}
	root.PersistentFlags().BoolP("verbose", "v", false, "log details")
	root.PersistentFlags().Bool("log-json", false, "write logs as JSON lines")
	root.AddCommand(
		newBenchCommand(),
		newSendCommand(),
		newRecvCommand(),
		newDemoCommand(),
		newInspectCommand(),
		newKeygenCommand(),
		newMCDataCommand(),
		newMigrateCommand(),
		newServeCommand(),
		newVersionCommand(),
	)
	root.SetHelpFunc(printHelp)
	root.SetHelpCommand(newHelpCommand())
	explainArgs(root)
	addCompletions(root)
	return root
}

// watchStart reports whether a command's body began. Cobra's errors carry no
// type, and all that come before that point are about the command line.
func watchStart(root *cobra.Command) *bool {
	started := new(bool)
	var wrap func(*cobra.Command)
	wrap = func(c *cobra.Command) {
		if body := c.RunE; body != nil {
			c.RunE = func(c *cobra.Command, args []string) error {
				*started = true
				return body(c, args)
			}
		}
		for _, sub := range c.Commands() {
			wrap(sub)
		}
	}
	wrap(root)
	return started
}

"""`python -m scpf_torch` is the `scpf` command."""

if __name__ == "__main__":
    from scpf_torch.cli.main import main

    main()

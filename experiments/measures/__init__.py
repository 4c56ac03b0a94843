"""What the studies measure, each against a reference solution and through the public interface alone."""

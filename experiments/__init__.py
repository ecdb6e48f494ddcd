"""Published studies, redone on the public interface of jaxrel."""
